"""Sequence items as bytes, in implicit VR.

A plan has hundreds of small items and a structure set a million numbers. pydicom would make an object of
each, which takes as long as optimizing the plan.
"""

import struct
from functools import cache

import numpy as np
from pydicom import Dataset
from pydicom.datadict import dictionary_VR
from pydicom.dataelem import RawDataElement
from pydicom.tag import BaseTag, Tag

from reopt.arrays import Floats

Value = str | int | float | Floats | list[bytes] | None  # text is ASCII, and a list is of packed items
_HEAD = struct.Struct("<HHI")


def packed(**values: Value) -> bytes:
    """One item, of elements whose VR is text, decimals or a sequence."""
    elements = sorted((*_known(keyword), value) for keyword, value in values.items())
    body = b"".join(
        _HEAD.pack(tag >> 16, tag & 0xFFFF, len(content := _encoded(vr, value))) + content
        for tag, vr, value in elements
    )
    return _HEAD.pack(0xFFFE, 0xE000, len(body)) + body


def set_packed(dataset: Dataset, keyword: str, value: Value) -> None:
    tag, vr = _known(keyword)
    content = _encoded(vr, value)
    dataset[tag] = RawDataElement(BaseTag(tag), vr, len(content), content, 0, True, True)


@cache
def _known(keyword: str) -> tuple[int, str]:
    return int(Tag(keyword)), dictionary_VR(keyword)


def _encoded(vr: str, value: Value) -> bytes:
    if isinstance(value, list):
        return b"".join(value)
    if isinstance(value, np.ndarray):
        numbers = (value.ravel().astype(float).round(6) + 0.0).tolist()
        text = ("%.9g\\" * len(numbers) % tuple(numbers))[:-1]
    else:
        text = "" if value is None else f"{value:.9g}" if isinstance(value, float) else str(value)
    return (text + ("\0" if vr == "UI" else " ") * (len(text) % 2)).encode()
