"""Sequence items as bytes, in implicit VR.

A plan has hundreds of small items and a structure set a million numbers. pydicom would make an object of
each, which takes as long as optimizing the plan.
"""

import io
import struct
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
from pydicom import Dataset
from pydicom.datadict import dictionary_VR, keyword_for_tag
from pydicom.dataelem import RawDataElement
from pydicom.filereader import data_element_generator
from pydicom.tag import BaseTag, Tag

from reopt.arrays import Floats

Value = str | int | float | Floats | list[bytes] | None  # text is ASCII, and a list is of packed items
_HEAD = struct.Struct("<HHI")


def packed(**values: Value) -> bytes:
    """One item, of elements whose VR is text, decimals or a sequence."""
    elements = sorted((int(known(keyword)[0]), known(keyword)[1], value) for keyword, value in values.items())
    body = b"".join(
        _HEAD.pack(tag >> 16, tag & 0xFFFF, len(content := _encoded(vr, value))) + content
        for tag, vr, value in elements
    )
    return _HEAD.pack(0xFFFE, 0xE000, len(body)) + body


def set_packed(dataset: Dataset, keyword: str, value: Value) -> None:
    tag, vr = known(keyword)
    content = _encoded(vr, value)
    dataset[tag] = RawDataElement(tag, vr, len(content), content, 0, True, True)


def unpacked(dataset: Dataset, keyword: str) -> list[dict[str, Any]] | None:
    """A sequence's items, as each element's bytes by keyword. None unless it is packed, with every length."""
    raw = dataset.get_item(known(keyword)[0])
    if not (isinstance(raw, RawDataElement) and raw.is_implicit_VR and raw.value) or b"\xff" * 4 in raw.value:
        return None

    def elements(content: bytes | None) -> Iterator[Any]:
        for each in data_element_generator(io.BytesIO(content or b""), True, True):
            if len(each.value or b"") != getattr(each, "length", -1):
                raise ValueError(f"its {keyword} breaks off")
            yield each

    return [{keyword_for_tag(e.tag): e.value for e in elements(item.value)} for item in elements(raw.value)]


@cache
def known(keyword: str) -> tuple[BaseTag, str]:
    """Its tag and its VR."""
    return Tag(keyword), dictionary_VR(keyword)


def _encoded(vr: str, value: Value) -> bytes:
    if isinstance(value, list):
        return b"".join(value)
    if isinstance(value, np.ndarray):
        numbers = (value.ravel().astype(float).round(6) + 0.0).tolist()
        text = ("%.9g\\" * len(numbers) % tuple(numbers))[:-1]
    else:
        text = "" if value is None else f"{value:.9g}" if isinstance(value, float) else str(value)
    return (text + ("\0" if vr == "UI" else " ") * (len(text) % 2)).encode()
