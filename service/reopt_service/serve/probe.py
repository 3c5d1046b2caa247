"""A container's health check: exits 0 if the server on this machine is ready."""

import http.client
import os
import ssl
import sys

if __name__ == "__main__":
    port = int(os.environ.get("REOPT_HTTP_PORT") or 9464)
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=5)
    if os.environ.get("REOPT_TLS_CERTIFICATE"):  # it names the public host, and nothing secret is sent
        unverified = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        unverified.check_hostname, unverified.verify_mode = False, ssl.CERT_NONE
        connection = http.client.HTTPSConnection("127.0.0.1", port, timeout=5, context=unverified)
    connection.request("GET", "/readyz")
    sys.exit(connection.getresponse().status != 200)
