"""Health and metrics are open to all. Everything else follows the rules of the RPCs."""

import io
import json
import threading
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import suppress
from functools import partial

import anyio
from anyio.abc import TaskGroup
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest
from pydantic import ValidationError
from pydantic_core import to_json
from starlette import routing
from starlette.applications import Starlette
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response

from reopt.errors import Ambiguous, InputError
from reopt.formats.sources import Budget, Source
from reopt_service.contract.errors import NotFound, code_of, message_of
from reopt_service.dispatch.dispatcher import Dispatcher, IncomingCall
from reopt_service.dispatch.settings import Settings
from reopt_service.report.page import page
from reopt_service.web import guards
from reopt_service.web.asked import HTML, STATIC, Asked, Content, Form, Route
from reopt_service.web.jobs import Jobs
from reopt_service.web.routes import ROUTES

IDLE_SECONDS = 20
MAX_LINE_BYTES = 16 << 20  # a day's edited contours fit in it
_STATUS = {
    "INVALID_ARGUMENT": 400,
    "UNAUTHENTICATED": 401,
    "PERMISSION_DENIED": 403,
    "NOT_FOUND": 404,
    "ALREADY_EXISTS": 409,
    "FAILED_PRECONDITION": 409,
    "ABORTED": 422,
    "RESOURCE_EXHAUSTED": 429,
    "CANCELLED": 499,
    "UNAVAILABLE": 503,
    "DEADLINE_EXCEEDED": 504,
}


def application(settings: Settings, dispatcher: Dispatcher, threads: int) -> Starlette:
    limiter, jobs = anyio.CapacityLimiter(threads), Jobs()

    def endpoint(route: Route) -> Callable[[Request], Awaitable[Response]]:
        async def answer(request: Request) -> Response:
            stream = request.stream()
            async with anyio.create_task_group() as group:
                try:
                    found = await anyio.to_thread.run_sync(work, request, stream, group, limiter=limiter)
                    response = _response(200, found)
                except Exception as error:
                    if request.method == "POST":
                        await _linger(stream)
                    response = await _refusal(request, error)
                group.cancel_scope.cancel()
            return response

        def work(request: Request, stream: AsyncIterator[bytes], group: TaskGroup) -> Content:
            guards.require_own_site(request, settings)
            name, writes = f"{request.method} {request.url.path}", request.method == "POST"
            call = IncomingCall(
                name,
                route.priority,
                writes,
                guards.token(request),
                guards.certificate_names(request, settings),
            )
            gone, job_name = threading.Event(), request.query_params.get("job", "") * writes
            with dispatcher.receiving(call) as admitted, jobs.running(job_name, call) as job:
                goes_on = bool(job_name) and route.outlives_page
                call.is_waiting = lambda: not job.cancelled and (goes_on or not gone.is_set())
                form, files = (
                    _body(request, admitted.counted(_pieces(stream), len), route) if writes else (Form(), [])
                )
                anyio.from_thread.run_sync(group.start_soon, _watch, request, gone)
                asked = Asked(dict(request.query_params), form, files, partial(dispatcher.made, name), jobs)
                found = route.answer(admitted.turn(), asked)
            if isinstance(found, Content):
                return found
            return Content("application/json", to_json(found))

        return answer

    async def metrics(_: Request) -> Response:
        return _response(200, Content(CONTENT_TYPE_PLAIN_0_0_4, generate_latest(dispatcher.metrics.registry)))

    async def health(request: Request) -> Response:
        well = dispatcher.metrics.ready or request.url.path == "/healthz"
        return _response(200 if well else 503, Content("text/plain", b"ok\n" if well else b"not ready\n"))

    async def no_such_page(request: Request, _: Exception) -> Response:
        return await _refusal(request, NotFound("There is no such page."))

    routes = [
        routing.Route(path, endpoint(route), methods=[method]) for (method, path), route in ROUTES.items()
    ]
    routes += [
        routing.Route("/metrics", metrics),
        routing.Route("/healthz", health),
        routing.Route("/readyz", health),
    ]
    app = Starlette(routes=routes, exception_handlers={404: no_such_page, 405: no_such_page})
    app.router.redirect_slashes = False
    return app


def _pieces(stream: AsyncIterator[bytes]) -> Iterator[bytes]:
    """The body, for a worker thread."""

    async def piece() -> bytes:
        with anyio.fail_after(IDLE_SECONDS):
            return await anext(stream, b"")

    try:
        yield from iter(lambda: anyio.from_thread.run(piece), b"")
    except (TimeoutError, ClientDisconnect):
        raise InputError("The upload broke off.") from None


def _body(request: Request, pieces: Iterator[bytes], route: Route) -> tuple[Form, list[Source]]:
    """A line of JSON, and then the files that it lists."""
    if not (length := request.headers.get("Content-Length", "")).isdecimal():
        raise InputError("The request does not say how long it is.")
    Budget().spend(int(length[:20]))
    if route.priority == "immediate" and int(length) > MAX_LINE_BYTES:
        raise InputError("The request is too long: this call takes no files.")
    body = io.BytesIO()
    body.writelines(pieces)
    body.seek(0)
    try:
        form = Form.model_validate_json(line := body.readline(MAX_LINE_BYTES))
    except ValidationError:
        raise InputError("The request does not start with a line of JSON that describes it.") from None
    Budget().spend(0, len(form.files))
    if len(line) + sum(file.size for file in form.files) != int(length) or (
        form.files and route.priority == "immediate"
    ):
        raise InputError("The request does not hold the files that it lists.")
    return form, [Source(listed.name, body.read(listed.size)) for listed in form.files]


async def _watch(request: Request, gone: threading.Event) -> None:
    """The page drops a preview as soon as the next stroke outdates it."""
    while (await request.receive())["type"] != "http.disconnect":
        pass
    gone.set()


async def _linger(stream: AsyncIterator[bytes]) -> None:
    """Closing on an unread upload resets the connection, and the refusal is then lost."""
    with anyio.move_on_after(3), suppress(ClientDisconnect):
        async for _ in stream:
            pass


async def _refusal(request: Request, error: Exception) -> Response:
    """A page for a browser that was sent to the address, and JSON for a program."""
    choice = {"option": error.option, "choices": error.choices} if isinstance(error, Ambiguous) else {}
    status, said = _STATUS.get(code_of(error), 500), {"error": message_of(error), **choice}
    if "text/html" in request.headers.get("Accept", ""):
        return _response(status, Content(HTML, page(STATIC / "refusal.js", said)))
    return _response(status, Content("application/json", json.dumps(said).encode()))


def _response(status: int, content: Content) -> Response:
    headers = {
        "Content-Type": content.kind,
        "Cache-Control": "no-store",
        "X-Content-Type-Options": "nosniff",
        "X-Frame-Options": "DENY",
        "Content-Disposition": content.file_name and f'attachment; filename="{content.file_name}"',
        "WWW-Authenticate": 'Basic realm="reopt: any user, and your token as the password"' * (status == 401),
    }
    return Response(content.body, status, {name: value for name, value in headers.items() if value})
