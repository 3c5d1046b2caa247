"""How a call fails, beyond the science's own two errors."""

from typing import TYPE_CHECKING

from reopt.errors import InputError, SolverError

if TYPE_CHECKING:
    from reopt_service.contract.results import Score


class NotFound(InputError):
    pass


class AlreadyExists(InputError):
    pass


class Conflict(InputError):
    """The course is not in the state that the call needs, perhaps because somebody else has changed it."""


class NotAllowed(InputError):
    pass


class Unauthenticated(NotAllowed):
    pass


class ServiceError(RuntimeError):
    """The input was not at fault."""


class Busy(ServiceError):
    pass


class Unavailable(ServiceError):
    pass


class Undelivered(ServiceError):
    """The DICOM destination did not take a plan."""


class StoreFull(ServiceError):
    pass


class Damaged(ServiceError):
    pass


class NoPlan(SolverError):
    """No checked plan could be had. `scheduled` is the reference plan's score today, if it came to that."""

    def __init__(self, message: str, scheduled: "Score | None" = None) -> None:
        super().__init__(message)
        self.scheduled = scheduled


class OutOfTime(NoPlan):
    pass


class Cancelled(OutOfTime):
    """The caller stopped waiting, which is no fault of the server's."""


# gRPC's codes. The first class that fits an error gives its code, and its name is the error's reason.
CODES: dict[type[Exception], str] = {
    NotFound: "NOT_FOUND",
    AlreadyExists: "ALREADY_EXISTS",
    Conflict: "FAILED_PRECONDITION",
    Unauthenticated: "UNAUTHENTICATED",
    NotAllowed: "PERMISSION_DENIED",
    InputError: "INVALID_ARGUMENT",
    Busy: "RESOURCE_EXHAUSTED",
    StoreFull: "RESOURCE_EXHAUSTED",
    Unavailable: "UNAVAILABLE",
    Undelivered: "UNAVAILABLE",
    Damaged: "DATA_LOSS",
    Cancelled: "CANCELLED",
    OutOfTime: "DEADLINE_EXCEEDED",
    NoPlan: "ABORTED",
    SolverError: "ABORTED",
    MemoryError: "RESOURCE_EXHAUSTED",
}


def kind_of(error: BaseException) -> type[Exception] | None:
    return next((kind for kind in CODES if isinstance(error, kind)), None)


def code_of(error: BaseException) -> str:
    return CODES[kind] if (kind := kind_of(error)) else "INTERNAL"


def message_of(error: BaseException) -> str:
    """What a caller is told. The text of an unforeseen error could hold anything, so it stays here."""
    if isinstance(error, MemoryError):
        return "The server ran out of memory. Nothing was stored."
    return (
        str(error) if kind_of(error) else f"The server failed ({type(error).__name__}). Its log says where."
    )
