"""The two ways in which a plan is not made."""

from collections.abc import Mapping


class InputError(ValueError):
    """The input is refused. The message names the cause and, where there is one, the remedy."""


class Ambiguous(InputError):
    """The input holds several things that could be meant, so a front can offer them."""

    def __init__(self, message: str, option: str = "", choices: Mapping[str, str] | None = None) -> None:
        super().__init__(message)
        self.option = option  # the argument that settles it; "roles.NAME" for one of `roles`
        self.choices = choices or {}  # by the value that it takes, what a person would call each


class SolverError(RuntimeError):
    """The input was accepted, but no checked plan could be had from it."""
