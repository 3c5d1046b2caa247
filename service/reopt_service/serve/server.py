"""Starting and stopping the ports."""

import gc
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import Any

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from reopt.checks.monte_carlo.verdict import require_engine
from reopt.errors import InputError
from reopt.heartbeat import heartbeat
from reopt_service.contract.peers import load_node
from reopt_service.dispatch.access import load_callers
from reopt_service.dispatch.admission import AdmissionQueue
from reopt_service.dispatch.dispatcher import Dispatcher
from reopt_service.dispatch.log import log
from reopt_service.dispatch.metrics import Metrics
from reopt_service.dispatch.settings import Settings
from reopt_service.rpc import reopt_pb2, reopt_pb2_grpc
from reopt_service.rpc.convert import MAX_MESSAGE_BYTES
from reopt_service.rpc.servicer import Servicer
from reopt_service.serve.allocator import return_free_memory, share_one_heap
from reopt_service.serve.background import start_background
from reopt_service.serve.warm_up import warm_up
from reopt_service.web.http import HttpServer
from reopt_service.workflow.integrity import holds
from reopt_service.workflow.workflow import Workflow

SERVICE = reopt_pb2.DESCRIPTOR.services_by_name["ReoptService"].full_name
LAST_ANSWERS_SECONDS = 2.0  # for what is still on the wire
READERS, READERS_WAITING = 3, 16
QUICK_CALLS = 24  # threads beyond the queue's, so that a refusal or a health check never waits


@dataclass
class Server:
    settings: Settings
    dispatcher: Dispatcher
    rpc: grpc.Server
    health: health.HealthServicer
    http: HttpServer
    port: int
    node: Any = None
    ending: threading.Event = field(default_factory=threading.Event)

    @classmethod
    def listen(cls, settings: Settings) -> "Server":
        """Both ports answer from here on, and say that they are not ready."""
        settings.require_safe()
        callers = load_callers(settings.callers) if settings.callers else None
        workflow, admission = (
            Workflow.open(settings.store, settings.url, settings.cache_mb << 20),
            AdmissionQueue(settings.workers, settings.queue),
        )
        if settings.verify != "off":
            require_engine()
        workflow = replace(
            workflow, node=load_node(settings.node) if settings.node else None, verify=settings.verify
        )
        workflow.store.blobs.sweep()
        if count := len(holds(workflow)):
            log("store incomplete", cases=count, advice="run `reopt check`")
        metrics = Metrics(admission, workflow.cache, lambda: len(holds(workflow)), workflow.store.free_bytes)
        readers = AdmissionQueue(READERS, READERS_WAITING)
        dispatcher = Dispatcher(workflow, admission, readers, metrics, callers, settings.max_call_seconds)

        threads = settings.workers + settings.queue + READERS + READERS_WAITING + QUICK_CALLS
        options = [
            ("grpc.so_reuseport", 0),
            ("grpc.max_receive_message_length", MAX_MESSAGE_BYTES),
            ("grpc.keepalive_time_ms", 60_000),
        ]
        rpc, status = (
            grpc.server(ThreadPoolExecutor(threads), options=options, maximum_concurrent_rpcs=threads),
            health.HealthServicer(),
        )
        reopt_pb2_grpc.add_ReoptServiceServicer_to_server(Servicer(dispatcher), rpc)
        health_pb2_grpc.add_HealthServicer_to_server(status, rpc)
        reflection.enable_server_reflection([SERVICE, health.SERVICE_NAME, reflection.SERVICE_NAME], rpc)
        http = HttpServer(settings, dispatcher)
        try:
            server = cls(settings, dispatcher, rpc, status, http, _bind(rpc, settings))
            if workflow.node and workflow.node.senders:
                server.node = _node(settings, dispatcher)
        except InputError:
            http.stop()
            raise
        server._report(ready=False)
        rpc.start()
        http.start()
        return server

    def get_ready(self) -> None:
        with heartbeat(lambda line: log("warming up", doing=line), "a synthetic patient"):
            warm_up()
        gc.freeze()  # the collector would go through all that the compiler has left, during calls
        return_free_memory()
        self._report(ready=True)
        self.dispatcher.started.set()
        start_background(self.dispatcher, self.ending)
        if self.node:
            self.node.begin()

    def stop(self) -> None:
        """Take no new work, and let what has begun finish."""
        self._report(ready=False)
        self.ending.set()
        self.dispatcher.started.set()
        end, stopped = (
            time.monotonic() + self.settings.drain_seconds,
            self.rpc.stop(self.settings.drain_seconds),
        )
        if self.node:
            self.node.stop()
        # A health watch never ends by itself, so only our own calls are waited for.
        while not stopped.wait(0.05) and self.dispatcher.calls and time.monotonic() < end:
            pass
        stopped.wait(0 if self.dispatcher.calls else LAST_ANSWERS_SECONDS)
        self.rpc.stop(0).wait()
        self.http.stop()
        self.dispatcher.workflow.store.engine.dispose()

    def _report(self, ready: bool) -> None:
        self.dispatcher.metrics.ready = ready
        for name in "", SERVICE:
            self.health.set(
                name,
                health_pb2.HealthCheckResponse.SERVING
                if ready
                else health_pb2.HealthCheckResponse.NOT_SERVING,
            )


def serve(settings: Settings, on_ready: Callable[[dict[str, Any]], None]) -> None:
    """Until SIGTERM or SIGINT. Windows cannot deliver the first, and has Ctrl+Break in its place."""
    share_one_heap()
    server, ending = Server.listen(settings), threading.Event()
    for number in signal.SIGINT, getattr(signal, "SIGBREAK", signal.SIGTERM):
        signal.signal(number, lambda *_: ending.set())
    ports = {"host": settings.host, "port": server.port, "http_port": server.http.port}
    log("starting", **ports)
    try:
        server.get_ready()
        log("ready", **ports)
        on_ready(ports | ({"node_port": server.node.port} if server.node else {}))
        while not ending.wait(0.2):
            pass
        log("draining")
    finally:
        server.stop()
    log("stopped")


def _bind(rpc: grpc.Server, settings: Settings) -> int:
    address = f"{settings.bracketed_host}:{settings.port}"
    try:
        if not (settings.tls_certificate and settings.tls_key):
            return int(rpc.add_insecure_port(address))
        pair, authority = (
            (settings.tls_key.read_bytes(), settings.tls_certificate.read_bytes()),
            settings.client_ca,
        )
        credentials = grpc.ssl_server_credentials(
            [pair], authority.read_bytes() if authority else None, require_client_auth=bool(authority)
        )
        return int(rpc.add_secure_port(address, credentials))
    except RuntimeError:
        raise InputError(
            f"Cannot listen on {address}: it is in use, or not this machine's. Choose another --port."
        ) from None


def _node(settings: Settings, dispatcher: Dispatcher) -> Any:
    try:
        from reopt_service.node.node import Node
    except ModuleNotFoundError:
        raise InputError("The DICOM node needs the extra `node`: install reopt[node].") from None
    return Node(settings, dispatcher)
