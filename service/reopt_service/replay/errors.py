"""The errors that remain after a day's image, and their sizes."""

from collections.abc import Mapping, Sequence

import numpy as np

from reopt.anatomy.grid import as_point
from reopt.errors import InputError
from reopt.evaluate.uncertainty import Error

# For a prostate. The two motions follow PMC12559917 and PMC2948079. That a quarter of their variance is
# systematic is our own guess, and so are the other two.
DEFAULTS = {
    "adapting": Error((0.6, 0.6, 0.6), (1.0, 1.0, 1.0)),
    "delivery": Error((0.5, 1.2, 1.2), (0.9, 2.1, 2.1)),
    "contouring": Error((1.0, 1.0, 1.0), (1.0, 1.0, 1.0)),
    "isocentre": Error((0.5, 0.5, 0.5), (0.0, 0.0, 0.0)),
}
MOST_MM = 10


def parse_errors(texts: Sequence[str]) -> dict[str, Error]:
    """Each is like `delivery=1/2`, or `delivery=0.5,1,1/1,2,2` along x, y and z. `delivery=0` is none."""
    errors: dict[str, Error] = {}
    for text in texts:
        name, _, sizes = text.partition("=")
        if (name := name.strip().lower().replace("isocenter", "isocentre")) not in DEFAULTS:
            raise InputError(f"--error names one of {', '.join(DEFAULTS)}, not {name!r}.")
        if name in errors:
            raise InputError(f"--error gives {name!r} twice.")
        try:
            systematic, random = (
                np.broadcast_to([float(mm) for mm in part.split(",")], 3)
                for part in ("0/0" if sizes.strip() == "0" else sizes).split("/")
            )
        except ValueError:
            raise InputError(
                f"--error takes the systematic and the random standard deviation in mm, like {name}=1/2, "
                f"or {name}=0.5,1,1/1,2,2 along x, y and z. It cannot read {text!r}."
            ) from None
        if not all(0 <= mm <= MOST_MM for mm in (*systematic, *random)):
            raise InputError(f"--error takes sizes from 0 to {MOST_MM} mm, not those of {text!r}.")
        errors[name] = Error(as_point(systematic), as_point(random))
    return DEFAULTS | errors


def error_of(plan: str, errors: Mapping[str, Error]) -> Error:
    """The scheduled plan is given straight after the image, so nothing moves while adapting."""
    return Error.combined([each for name, each in errors.items() if plan == "adapted" or name != "adapting"])
