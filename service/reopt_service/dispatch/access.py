"""Who is calling, and what they may do."""

import hmac
from collections.abc import Collection
from pathlib import Path
from typing import Literal, Self

from pydantic import Field, SecretStr, model_validator

from reopt import datafile
from reopt.datafile import Section
from reopt.errors import InputError
from reopt_service.contract.errors import NotAllowed, Unauthenticated


class Caller(Section):
    name: str = Field(min_length=1, max_length=64)
    role: Literal["read-only", "planning", "approving"]  # each may do what the one before it may
    token: SecretStr | None = Field(None, min_length=16)
    certificate_name: str | None = None  # the common name in a certificate that the client CA signed

    @model_validator(mode="after")
    def _has_one_credential(self) -> Self:
        if bool(self.token) == bool(self.certificate_name):
            raise ValueError("give a token or a certificate_name, one of the two")
        return self


class Callers(Section):
    format: Literal[1] = 1
    callers: tuple[Caller, ...] = Field(min_length=1)


def load_callers(path: Path) -> Callers:
    try:
        return datafile.load(Callers, path.resolve(), path.parent / "none built in")
    except InputError as error:
        raise InputError(str(error).partition(", not '")[0]) from None  # what was refused may be a token


def admit(
    callers: Callers | None, token: str, certificate_names: Collection[str], writes: bool
) -> tuple[str, bool]:
    """The caller's name, and whether they may approve. With no list, anyone may do anything."""
    if callers is None:
        return "anonymous", True
    by_token = [
        c
        for c in callers.callers
        if c.token
        and hmac.compare_digest(c.token.get_secret_value().encode(), token.encode(errors="replace"))
    ]
    known = by_token if token else [c for c in callers.callers if c.certificate_name in certificate_names]
    if not known:
        raise Unauthenticated("This server needs a token or a client certificate that it knows.")
    if writes and known[0].role == "read-only":
        raise NotAllowed(f"{known[0].name!r} has the read-only role, and this call needs the planning role.")
    return known[0].name, known[0].role == "approving"
