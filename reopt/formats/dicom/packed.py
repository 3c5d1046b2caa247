"""Sequence items as bytes, in implicit VR.

A plan has hundreds of small items and a structure set a million numbers. pydicom would make an object of
each, which takes as long as optimizing the plan.
"""

import struct
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
from pydicom import Dataset
from pydicom.datadict import dictionary_VR
from pydicom.dataelem import RawDataElement
from pydicom.tag import BaseTag, Tag

from reopt.arrays import Floats, Integers
from reopt.kernels import kernel

Value = str | int | float | Floats | list[bytes] | None  # text is UTF-8, and a list is of packed items
Item = dict[str, Any]  # by keyword: numbers as an array, a code, or a list of items
_SPACE, _BACKSLASH, _MINUS, _POINT, _ZERO = b" \\-.0"
_HEAD, _NO_LENGTH = struct.Struct("<HHI"), b"\xff" * 4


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


def unpacked(dataset: Dataset, keyword: str, wanted: tuple[str, ...]) -> list[Item]:
    """A sequence's items, with those of the `wanted` elements that each has, at any depth."""
    raw, tags = dataset.get_item(known(keyword)[0]), _by_tag(wanted)
    if isinstance(raw, RawDataElement) and raw.is_implicit_VR and raw.value and _NO_LENGTH not in raw.value:
        return _items(raw.value, tags)

    def value(item: Dataset, keyword: str, vr: str) -> Any:
        if vr == "SQ":
            return unpacked(item, keyword, wanted)
        if vr == "FL":
            return _as_decimals(item.get(keyword))
        return decimals(item, keyword) if vr == "DS" else item.get(keyword)

    return [
        {tags[tag][0]: value(item, *tags[tag]) for tag in map(int, item.keys()) if tag in tags}
        for item in dataset.get(keyword) or []
    ]


def decimals(dataset: Dataset, keyword: str) -> Floats:
    """Without an object for each number; empty where the tag is missing."""
    return _as_decimals(getattr(dataset.get_item(known(keyword)[0]), "value", None))


def _as_decimals(value: Any) -> Floats:
    if isinstance(value, bytes):
        value = value.strip(b" \0").split(b"\\") if value.strip(b" \0") else None
    return np.empty(0) if value is None else np.array(value, float).ravel()


def _items(content: bytes, tags: dict[int, tuple[str, str]]) -> list[Item]:
    def value(content: bytes, vr: str) -> Any:
        if vr == "SQ":
            return _items(content, tags)
        if vr == "FL":
            return np.frombuffer(content, "<f4")
        return _as_decimals(content) if vr == "DS" else content.decode("latin-1").strip(" \0")

    return [
        {tags[tag][0]: value(own, tags[tag][1]) for tag, own in _elements(item) if tag in tags}
        for _, item in _elements(content)
    ]


def _elements(content: bytes) -> Iterator[tuple[int, bytes]]:
    end = 0
    while end < len(content):
        group, element, length = _HEAD.unpack_from(content, end)
        if (end := end + _HEAD.size + length) > len(content):
            raise ValueError("a sequence breaks off")
        yield group << 16 | element, content[end - length : end]


@cache
def _by_tag(keywords: tuple[str, ...]) -> dict[int, tuple[str, str]]:
    return {int(known(each)[0]): (each, known(each)[1]) for each in keywords}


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
