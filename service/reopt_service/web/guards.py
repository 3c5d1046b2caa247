"""Who is asking, and from which site."""

import base64
from contextlib import suppress

from starlette.requests import Request

from reopt_service.contract.errors import NotAllowed, Unauthenticated
from reopt_service.dispatch.settings import Settings, is_loopback


def require_own_site(request: Request, settings: Settings) -> None:
    """Another site's page can make a browser call us, and can point its own name at our address."""
    host = request.headers.get("Host", "")
    name = (host.rpartition(":")[0] if host.rpartition(":")[2].isdecimal() else host).strip("[]").lower()
    names = {
        settings.host,
        request.scope["server"][0],
        *settings.http_names.lower().replace(" ", "").split(","),
    }
    if not name or not (is_loopback(name) or name in names):
        raise NotAllowed(
            "This server does not go by that name. Its operator can list it in REOPT_HTTP_NAMES."
        )
    origin = request.headers.get("Origin")
    foreign = origin is not None and origin not in (f"http://{host}", f"https://{host}")
    if request.method == "POST" and (foreign or request.headers.get("X-Reopt") != "1"):
        raise NotAllowed("Changes are accepted only from this server's own page.")


def token(request: Request) -> str:
    """A browser asks for a user and a password; the password is the token."""
    scheme, _, value = request.headers.get("Authorization", "").partition(" ")
    with suppress(ValueError):
        return base64.b64decode(value).decode().partition(":")[2] if scheme == "Basic" else value
    return ""


def certificate_names(request: Request, settings: Settings) -> tuple[str, ...]:
    certificate = request.state.certificate or {}
    if settings.client_ca and not certificate:
        raise Unauthenticated("This server needs a client certificate.")
    return tuple(
        value for part in certificate.get("subject", ()) for key, value in part if key == "commonName"
    )
