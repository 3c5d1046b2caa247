"""Tables of numbers, as instruments and spreadsheets save them."""

import csv
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from reopt.arrays import Floats

_MINUS = "\N{MINUS SIGN}"
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?0?\d{1,2})?")
_COMMENT = re.compile(r"(?:(?<![(\[])%|#(?![A-Z/0]+[!?]|N/A|NV\b)).*")  # a spreadsheet's #REF! is a cell

_WORD = re.compile(r'"[^"]*"|\S+(?: [(\[]\S+)?')  # with its unit in brackets


class Table(NamedTuple):
    numbers: Floats
    heading: str  # all the lines above them


def rows_of(text: str) -> dict[int, list[str]]:
    """Cells by line number, apart by semicolons, spaces or commas. Within a cell, a comma is a point."""
    return _split(text)[0]


def _split(text: str) -> tuple[dict[int, list[str]], str]:
    """The rows, and their separator."""
    lines = _COMMENT.sub("", re.sub(r"\r\n?", "\n", text)).replace(_MINUS, "-").split("\n")
    rows, separator = {}, _separator(lines)
    for number, line in enumerate(lines, 1):
        if len(line) > csv.field_size_limit():
            raise ValueError(f"line {number} is far too long")
        cells = next(csv.reader([line], delimiter=separator)) if separator else _WORD.findall(line)
        cells = [cell.strip().strip('"').replace(",", ".") for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows[number] = cells
    return rows, separator


def read_table(text: str, columns: Sequence[str] = ()) -> Table:
    """Where a heading matches each pattern of `columns` once, those columns in that order. Or else all."""
    (rows, separator), above, numbers = _split(text), [], []
    for line, cells in list(rows.items()):
        if not _is_heading(cells):
            break
        above.append(rows.pop(line))
    if not rows:
        raise ValueError("it holds no row of numbers")
    width = len(next(iter(rows.values())))
    # Where spaces part the cells, they may also have parted a column's name.
    headings = above if separator else [cells for cells in above if len(cells) == width]
    heading = next((cells for cells in headings if _places(cells, columns)), [])
    named = _places(heading, columns)
    fewest, most = (max(named) + 1, len(heading)) if named else (width, width)
    for line, cells in rows.items():
        if not fewest <= len(cells) <= most:
            raise ValueError(f"line {line} has {len(cells)} cell(s), unlike the heading or the other lines")
        numbers.append(chosen := [cells[place] for place in named] or cells)
        for cell in chosen:
            if not _NUMBER.fullmatch(cell):
                raise ValueError(f"line {line} has {cell[:30]!r} where a number belongs")
    return Table(np.array(numbers, float), " ".join(cell for cells in above for cell in cells))


def _separator(lines: list[str]) -> str:
    """That of the last line with a number and more. Empty for spaces."""
    full = (line for line in lines[::-1] if re.search(r"\d", line) and not _NUMBER.fullmatch(line.strip()))
    last = next(full, "")
    return ";" if ";" in last else "" if re.search(r'[\d"]\s+[-+.\d"]', last) else ","


def _is_heading(cells: list[str]) -> bool:
    """Mostly not numbers. Digits without a letter are a row, even one that cannot be read."""
    if re.search(r"\d", joined := "".join(cells)) and not any(map(str.isalpha, joined)):
        return False
    return 2 * sum(bool(_NUMBER.fullmatch(cell)) for cell in cells) < len(cells)


def _places(heading: list[str], columns: Sequence[str]) -> list[int]:
    found = [[n for n, name in enumerate(heading) if re.search(each, name, re.I)] for each in columns]
    places = [place for each in found for place in each]
    return places if all(found) and len(set(places)) == len(places) == len(columns) else []
