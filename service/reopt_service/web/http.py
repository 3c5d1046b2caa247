"""The HTTP port. Health and metrics are open to all; everything else follows the rules of the RPCs."""

import base64
import json
import socket
import socketserver
import ssl
import threading
import time
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any
from urllib.parse import parse_qsl, urlsplit

from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest
from pydantic import BaseModel, ValidationError

from reopt.datafile import MAX_BYTES as MAX_FORM_BYTES
from reopt.errors import InputError
from reopt.formats.sources import Budget, Source
from reopt_service.errors import NotAllowed, NotFound, Unauthenticated, code_of, message_of
from reopt_service.serve.desk import Desk, Visit
from reopt_service.serve.settings import Settings, is_loopback
from reopt_service.web.routes import ROUTES, Asked, Content, Form
from reopt_service.workflow.workflow import Workflow

MAX_CONNECTIONS = 64
IDLE_SECONDS = 20
_STATUS = {
    "INVALID_ARGUMENT": 400,
    "UNAUTHENTICATED": 401,
    "PERMISSION_DENIED": 403,
    "NOT_FOUND": 404,
    "ALREADY_EXISTS": 409,
    "ABORTED": 422,
    "RESOURCE_EXHAUSTED": 429,
    "UNAVAILABLE": 503,
    "DEADLINE_EXCEEDED": 504,
}


class HttpServer(ThreadingHTTPServer):
    request_queue_size = MAX_CONNECTIONS

    def __init__(self, settings: Settings, desk: Desk) -> None:
        self.settings, self.desk, self._room = settings, desk, threading.Semaphore(MAX_CONNECTIONS)
        self.address_family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
        self.tls = _tls(settings)
        try:
            super().__init__((settings.host, settings.http_port), _Handler)
        except OSError as error:
            raise InputError(
                f"Cannot listen on {settings.host}:{settings.http_port}: {error.strerror}. "
                "Choose another --http-port."
            ) from None

    def server_bind(self) -> None:
        """Without the lookup of this machine's name, which can take seconds."""
        socketserver.TCPServer.server_bind(self)
        self.server_port = self.server_address[1]

    def process_request(self, request: Any, client_address: Any) -> None:
        if self._room.acquire(blocking=False):
            super().process_request(request, client_address)
        else:
            self.shutdown_request(request)

    def finish_request(self, request: Any, client_address: Any) -> None:
        try:
            with suppress(OSError):  # the other side went away, or failed its handshake
                request.settimeout(IDLE_SECONDS)
                with (
                    self.tls.wrap_socket(request, server_side=True)
                    if self.tls
                    else request.dup() as connection
                ):
                    super().finish_request(connection, client_address)
        finally:
            self._room.release()

    def drain(self, seconds: float) -> None:
        self.shutdown()
        self.server_close()
        end = time.monotonic() + seconds
        while self.desk.visits and time.monotonic() < end:
            time.sleep(0.05)


class _Handler(BaseHTTPRequestHandler):
    server: HttpServer
    timeout = IDLE_SECONDS

    def do_GET(self) -> None:
        try:
            self._send(*self._answer())
        except Exception as error:
            body = json.dumps({"error": message_of(error)}).encode()
            self._send(_STATUS.get(code_of(error), 500), Content("application/json", body))
            if self.command == "POST":
                self._linger()

    do_POST = do_GET

    def log_message(self, format: str, *args: Any) -> None:
        """Addresses name cases. The desk logs each call without them."""

    def _answer(self) -> tuple[int, Content]:
        address, desk = urlsplit(self.path), self.server.desk
        if address.path == "/metrics":
            return 200, Content(CONTENT_TYPE_PLAIN_0_0_4, generate_latest(desk.metrics.registry))
        if address.path in ("/healthz", "/readyz"):
            well = desk.metrics.ready or address.path == "/healthz"
            return 200 if well else 503, Content("text/plain", b"ok\n" if well else b"not ready\n")
        self._require_own_site()
        if not (route := ROUTES.get((self.command, address.path))):
            raise NotFound("There is no such page.")
        visit = Visit(
            f"{self.command} {address.path}",
            route.lane,
            self.command == "POST",
            self._token(),
            self._certificate_names(),
        )
        with desk.serving(visit) as workflow:
            form, files = (
                self._body(workflow, with_files=route.lane != "quick")
                if self.command == "POST"
                else (Form(), [])
            )
            answer = route.answer(workflow, Asked(dict(parse_qsl(address.query)), form, files))
        if isinstance(answer, Content):
            return 200, answer
        return 200, Content(
            "application/json",
            json.dumps(answer.model_dump() if isinstance(answer, BaseModel) else answer).encode(),
        )

    def _require_own_site(self) -> None:
        """Another site's page can make a browser call us, and can point its own name at our address."""
        settings, host = self.server.settings, self.headers.get("Host", "")
        name = (host.rpartition(":")[0] if host.rpartition(":")[2].isdecimal() else host).strip("[]").lower()
        names = {
            settings.host,
            self.connection.getsockname()[0],
            *settings.http_names.lower().replace(" ", "").split(","),
        }
        if not name or not (is_loopback(name) or name in names):
            raise NotAllowed("This server does not go by that name. List it in --http-names.")
        origin = self.headers.get("Origin")
        foreign = origin is not None and origin not in (f"http://{host}", f"https://{host}")
        if self.command == "POST" and (foreign or self.headers.get("X-Reopt") != "1"):
            raise NotAllowed("Changes are accepted only from this server's own page.")

    def _token(self) -> str:
        """A browser asks for a user and a password; the password is the token."""
        scheme, _, value = self.headers.get("Authorization", "").partition(" ")
        with suppress(ValueError):
            return base64.b64decode(value).decode().partition(":")[2] if scheme == "Basic" else value
        return ""

    def _certificate_names(self) -> tuple[str, ...]:
        certificate: Any = (
            self.connection.getpeercert() if isinstance(self.connection, ssl.SSLSocket) else None
        )
        if self.server.settings.client_ca and not certificate:
            raise Unauthenticated("This server needs a client certificate.")
        return tuple(
            value
            for part in (certificate or {}).get("subject", ())
            for key, value in part
            if key == "commonName"
        )

    def _body(self, workflow: Workflow, with_files: bool) -> tuple[Form, list[Source]]:
        if not (length := self.headers.get("Content-Length", "")).isdecimal():
            raise InputError("The request does not say how long it is.")
        Budget().spend(int(length[:20]))
        try:
            form = Form.model_validate_json(line := self.rfile.readline(min(int(length), 2 * MAX_FORM_BYTES)))
        except ValidationError:
            raise InputError("The request does not start with a line of JSON that describes it.") from None
        Budget().spend(0, len(form.files))
        if len(line) + sum(file.size for file in form.files) != int(length) or (
            form.files and not with_files
        ):
            raise InputError("The request does not hold the files that it lists.")
        files = []
        for listed in form.files:
            workflow.call.checkpoint()
            files.append(Source(listed.name, self.rfile.read(listed.size)))
            if len(files[-1].content) < listed.size:
                raise InputError("The upload broke off.")
        return form, files

    def _linger(self) -> None:
        """Closing on an unread upload resets the connection, and the refusal is then lost."""
        self.connection.settimeout(1)
        end = time.monotonic() + 5
        while time.monotonic() < end and self.connection.recv(1 << 20):
            pass

    def _send(self, status: int, content: Content) -> None:
        self.send_response(status)
        headers = {
            "Content-Type": content.kind,
            "Content-Length": str(len(content.body)),
            "Cache-Control": "no-store",
            "X-Content-Type-Options": "nosniff",
            "X-Frame-Options": "DENY",
            "Content-Disposition": content.file_name and f'attachment; filename="{content.file_name}"',
            "WWW-Authenticate": 'Basic realm="reopt: any user, and your token as the password"'
            * (status == 401),
        }
        for name, value in headers.items():
            if value:
                self.send_header(name, value)
        self.end_headers()
        self.wfile.write(content.body)


def _tls(settings: Settings) -> ssl.SSLContext | None:
    if not settings.tls_certificate:
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        context.load_cert_chain(settings.tls_certificate, settings.tls_key, password="")
        if settings.client_ca:
            context.load_verify_locations(settings.client_ca)
            context.verify_mode = ssl.CERT_OPTIONAL  # health and metrics need none
    except OSError as error:
        raise InputError(
            f"The TLS files cannot be used: {error}. They must be PEM, and the key unencrypted."
        ) from None
    return context
