"""The two ways in which a plan is not made."""


class InputError(ValueError):
    """The input is refused. The message names the cause and, where there is one, the remedy."""


class SolverError(RuntimeError):
    """The input was accepted, but no checked plan could be had from it."""
