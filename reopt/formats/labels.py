"""The names of a label map's values, from its header or from a table beside it."""

import csv
import html
import json
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from reopt.formats.sources import Source

TABLE_SUFFIXES = ".json", ".ctbl", ".txt", ".label", ".csv", ".tsv"
MAX_TABLE_BYTES = 1 << 20
_CARET = re.compile(r'<Label [^<>]*Key="(\d{1,9})"[^<>]*>\s*(?:<!\[CDATA\[)?([^<>]*?)(?:\]\]>)?\s*</Label>')
_ITK_SNAP = re.compile(r'\s*(\d{1,9})(?:\s+[\d.]+){6}\s+"(.*)"\s*')
_COLOUR_TABLE = re.compile(r"\s*(\d{1,9})\s+(\S+)(?:\s+\d+){4}\s*")
_VALUE_COLUMNS = "labelvalue", "index", "value", "id"


class Label(NamedTuple):
    name: str
    value: int | None  # None for any but zero
    layer: int = 0


def labels_in_header(fields: Mapping[str, str]) -> list[Label]:
    """3D Slicer's segments, or the Caret label table that TotalSegmentator puts in a NIfTI extension."""
    labels = []
    for key, name in fields.items():
        if segment := re.fullmatch(r"(Segment(\d+)_)Name", key):
            value, layer = (fields.get(segment[1] + each) for each in ("LabelValue", "Layer"))
            # Where segments share no layers, each has its own, and states neither.
            layer = layer or ("0" if value else segment[2])
            labels.append(Label(name.strip(), int(value) if value else None, int(layer)))
        elif key.startswith("extension"):
            labels += (Label(html.unescape(text), int(n)) for n, text in _CARET.findall(name) if int(n))
    return labels


def labels_in_table(source: Source) -> list[Label]:
    """Of nnU-Net's dataset.json, ITK-SNAP's descriptions or Slicer's colour tables. Others hold none."""
    if not source.name.lower().endswith(TABLE_SUFFIXES) or len(source.content) > MAX_TABLE_BYTES:
        return []
    with suppress(ValueError, csv.Error, RecursionError):
        text = _decoded(source.content)
        pairs = _in_json(json.loads(text)) if source.name.lower().endswith(".json") else _in_lines(text)
        return [Label(name.strip(), int(value)) for value, name in pairs if int(value)]
    return []


def _decoded(content: bytes) -> str:
    with suppress(UnicodeDecodeError):
        return content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    return content.decode("cp1252", errors="replace")


def _in_json(document: Any) -> Iterator[tuple[str, str]]:
    """Names by value or values by name, alone or under "labels"."""
    table = document.get("labels", document) if isinstance(document, dict) else None
    for key, value in table.items() if isinstance(table, dict) else ():
        if not isinstance(value, int | str):
            raise ValueError
        yield (key, str(value)) if key.isdecimal() else (str(value), key)


def _in_lines(text: str) -> Iterator[tuple[str, str]]:
    lines = [line for line in text.splitlines() if line.strip() and not line.lstrip().startswith("#")]
    for line in lines:
        if found := _ITK_SNAP.fullmatch(line) or _COLOUR_TABLE.fullmatch(line):
            yield found[1], found[2]
    for delimiter in ",;\t":
        rows = ([cell.strip() for cell in row] for row in csv.reader(lines, delimiter=delimiter))
        for head in ([re.sub(r"[\W_]", "", cell.lower()) for cell in row] for row in rows):
            if "name" in head and (values := [head.index(each) for each in _VALUE_COLUMNS if each in head]):
                cells = ((row[values[0]], row[head.index("name")]) for row in rows if len(row) >= len(head))
                yield from ((value, name) for value, name in cells if value.isdecimal())
