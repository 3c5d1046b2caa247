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

from reopt.arrays import Floats, Integers
from reopt.kernels import kernel

Value = str | int | float | Floats | list[bytes] | None  # text is UTF-8, and a list is of packed items
_SPACE, _BACKSLASH, _MINUS, _POINT, _ZERO = b" \\-.0"
_HEAD = struct.Struct("<HHI")


def packed(**values: Value) -> bytes:
    """One item, of elements whose VR is text, decimals or a sequence."""
    parts: list[bytes] = []
    for keyword, group, element, vr in _in_order(tuple(values)):
        content = _encoded(vr, values[keyword])
        parts += _HEAD.pack(group, element, len(content)), content
    body = b"".join(parts)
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


@cache
def _in_order(keywords: tuple[str, ...]) -> list[tuple[str, int, int, str]]:
    return [(each, tag.group, tag.element, vr) for (tag, vr), each in sorted((known(k), k) for k in keywords)]


def _encoded(vr: str, value: Value) -> bytes:
    if isinstance(value, list):
        return b"".join(value)
    if isinstance(value, np.ndarray):
        return _decimals(value.astype(float).ravel()).tobytes()
    text = "" if value is None else f"{value:.9g}" if isinstance(value, float) else str(value)
    content = text.encode()
    return content + (b"\0" if vr == "UI" else b" ") * (len(content) % 2)


@kernel
def _decimals(numbers: Floats) -> Integers:
    """As text of an even length, to six places. A kernel because Python formats a million in a second."""
    text, end = np.full(17 * len(numbers), _SPACE, np.uint8), 0
    for n, number in enumerate(numbers):
        if not abs(number) < 1e8:
            raise ValueError("a number that is to be written is not finite, or is far too large")
        digits, places, count = int(np.rint(abs(number) * 1e6)), 6, 1
        while places and digits % 10 == 0:
            digits, places = digits // 10, places - 1
        while count <= places or digits >= 10**count:
            count += 1
        for mark, wanted in (_BACKSLASH, n > 0), (_MINUS, number < 0 < digits):
            if wanted:
                text[end], end = mark, end + 1
        end += count + (places > 0)
        for k in range(count):
            text[end - 1 - k - (0 < places <= k)], digits = _ZERO + digits % 10, digits // 10
        if places:
            text[end - 1 - places] = _POINT
    return text[: end + end % 2]
