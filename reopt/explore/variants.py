"""A protocol with another model or other beams, as a user names them."""

from collections.abc import Sequence
from typing import Any

from reopt.dose.beams import Beam
from reopt.errors import InputError
from reopt.protocol.schema import Protocol


def variant(protocol: Protocol, model: str | None = None, beams: str | None = None) -> Protocol:
    """`beams` is a number of evenly spaced beams, or angles like "0,72,144/10", with any couch angle last."""
    changes: dict[str, Any] = {"objective": {"model": model}} if model not in (None, "case") else {}
    if beams not in (None, "case"):
        assert beams is not None
        try:
            if beams.isdecimal() and 0 < int(beams) <= 180:
                angles = [[round(360 * k / int(beams), 1)] for k in range(int(beams))]
            else:
                angles = [
                    [float(part) for part in each.split("/", 1)] for each in beams.rstrip(",").split(",")
                ]
        except ValueError:
            raise InputError(
                f"`beams` takes a count like 7, or angles like 0,72,144/10, not {beams!r}."
            ) from None
        changes["beams"] = {
            "gantry_deg": [each[0] for each in angles],
            "couch_deg": [each[1] if len(each) > 1 else 0 for each in angles],
            "collimator_deg": next((collimator for _, collimator, _ in protocol.beams.angles), 0),
        }
    return protocol.changed(changes, "The choice of model and beams")


def as_text(beams: Sequence[Beam]) -> str:
    """What `variant` reads. One angle alone ends in a comma, or it would be a count."""
    return ",".join(
        f"{b.gantry_deg:g}" + (f"/{b.couch_deg:g}" if b.couch_deg else "") for b in beams
    ) + "," * (len(beams) == 1)
