"""The HTTP port, on uvicorn: its socket, its TLS and its limits."""

import asyncio
import socket
import ssl
import threading
from typing import Any

import uvicorn
from uvicorn.protocols.http.h11_impl import H11Protocol

from reopt.errors import InputError
from reopt_service.dispatch.dispatcher import Dispatcher
from reopt_service.dispatch.settings import Settings
from reopt_service.web.app import IDLE_SECONDS, application

MAX_CONNECTIONS = 64


class HttpServer:
    def __init__(self, settings: Settings, dispatcher: Dispatcher) -> None:
        config = uvicorn.Config(
            application(settings, dispatcher, MAX_CONNECTIONS),
            http=_Connection,
            loop="asyncio",
            ws="none",
            lifespan="off",
            log_config=None,
            log_level="critical",  # addresses name cases; the dispatcher logs each call without them
            access_log=False,
            proxy_headers=False,
            server_header=False,
            timeout_graceful_shutdown=max(round(settings.drain_seconds), 1),
        )
        config.load()
        config.ssl = _tls(settings)
        family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
        try:
            self._socket = socket.create_server((settings.host, settings.http_port), family=family)
        except OSError as error:
            raise InputError(
                f"Cannot listen on {settings.host}:{settings.http_port}: {error.strerror}. "
                "Choose another --http-port."
            ) from None
        self.port, self._server = int(self._socket.getsockname()[1]), uvicorn.Server(config)
        self._thread = threading.Thread(target=self._server.run, args=([self._socket],), daemon=True)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        """Lets the calls that have begun finish."""
        self._server.should_exit = True
        if self._thread.is_alive():
            self._thread.join()
        self._socket.close()


class _Connection(H11Protocol):
    """Adds what uvicorn lacks: the client's certificate, and an end to connections that ask nothing."""

    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        self.app_state = {"certificate": transport.get_extra_info("peercert")}
        self._idle: asyncio.TimerHandle = self.loop.call_later(IDLE_SECONDS, self._close_if_idle)
        if len(self.connections) > MAX_CONNECTIONS:
            transport.abort()

    def connection_lost(self, exc: Exception | None) -> None:
        self._idle.cancel()
        super().connection_lost(exc)

    def _close_if_idle(self) -> None:
        if self.cycle is None or self.cycle.response_complete:
            self.transport.abort()
        else:
            self._idle = self.loop.call_later(IDLE_SECONDS, self._close_if_idle)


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
