"""Goals as clinicians write them: "D99% >= 95%", "V70Gy < 20%", "D1cc <= 105%", "mean <= 25%"."""

import re
from dataclasses import dataclass
from typing import Literal, cast

Metric = Literal["min", "max", "mean", "D", "V"]

_NUMBER = r"(\d+(?:[.,]\d+)?|\.\d+)"
_DOSE, _VOLUME, _RELATION = _NUMBER + "(%|gy|cgy)", _NUMBER + "(%|cc|cm3|ml)", "(<=|>=|<|>)"
_SPELLINGS = {"≤": "<=", "≥": ">=", "=<": "<=", "=>": ">=", "³": "3"}


@dataclass(frozen=True)
class Amount:
    value: float
    unit: str  # "%", "Gy" or "cc"

    def absolute(self, whole: float) -> float:
        return self.value * whole / 100 if self.unit == "%" else self.value

    def expressed(self, absolute: float, whole: float) -> float:
        """Another amount of Gy or cc, in the unit of this one."""
        return 100 * absolute / whole if self.unit == "%" else absolute


@dataclass(frozen=True)
class Criterion:
    """`V70Gy < 20%` and `D20% < 70 Gy` ask the same, and differ in which of the two is reported."""

    metric: Metric
    relation: str
    dose: Amount
    volume: Amount | None = None

    @property
    def sign(self) -> int:
        """+1 for an upper limit, -1 for a lower one."""
        return 1 if self.relation.startswith("<") else -1

    @property
    def limit(self) -> Amount:
        return self.volume if self.metric == "V" and self.volume else self.dose

    def holds(self, value: float) -> bool:
        excess = self.sign * (value - self.limit.value)
        return excess <= 0 if self.relation.endswith("=") else excess < 0

    def __str__(self) -> str:
        at = {"D": self.volume, "V": self.dose}.get(self.metric)
        name = f"{self.metric}{_written(at.value)}{at.unit}" if at else self.metric
        gap = "" if self.limit.unit == "%" else " "
        return f"{name} {self.relation} {_written(self.limit.value)}{gap}{self.limit.unit}"


def parse_criterion(text: str) -> Criterion:
    compact = text.lower()
    for spelling, plain in _SPELLINGS.items():
        compact = compact.replace(spelling, plain)
    if re.search(r"[\d.,]\s+[\d.,]", compact) or re.search(r"[1-9]\d{0,2},\d{3}(?!\d)", compact):
        raise ValueError(f"the number in {text!r} is ambiguous; write it with no thousands separator")
    compact = re.sub(r"\s|_", "", compact)
    compact = re.sub(r"^(min|max)(?:imum)?(?:dose)?|^(mean)dose", lambda found: found[1] or found[2], compact)
    if match := re.fullmatch(
        r"(.+)\[(%|gy|cgy|cc|cm3|ml)\]" + _RELATION + _NUMBER + r"(\2)?", compact
    ):  # as TG-263 writes it
        compact = match[1] + match[3] + match[4] + match[2]

    if match := re.fullmatch(f"d?(min|max|mean){_RELATION}{_DOSE}", compact):
        criterion = Criterion(cast(Metric, match[1]), match[2], _amount(match[3], match[4]))
    elif match := re.fullmatch(f"d{_NUMBER}(%|cc|cm3|ml|){_RELATION}{_DOSE}", compact):
        criterion = Criterion("D", match[3], _amount(match[4], match[5]), _amount(match[1], match[2] or "%"))
    elif match := re.fullmatch(f"v{_DOSE}{_RELATION}{_VOLUME}", compact):
        criterion = Criterion("V", match[3], _amount(match[1], match[2]), _amount(match[4], match[5]))
    else:
        raise ValueError(
            f"cannot read the goal {text!r}; write it with units and positive numbers, like "
            "'D99% >= 95%', 'V70Gy < 20%', 'D1cc <= 105%', 'mean <= 25%' or 'max <= 81.9 Gy'"
        )
    if criterion.volume and criterion.volume.unit == "%" and criterion.volume.value > 100:
        raise ValueError(f"the goal {text!r} names more than 100% of a volume")
    if (criterion.metric, criterion.sign) in (("min", 1), ("max", -1)):
        raise ValueError(
            f"the goal {text!r} points the wrong way: a min is a lower limit, and a max an upper one"
        )
    return criterion


def with_dose_unit(text: str, prescription_gy: float) -> str:
    """`V70 < 15%` names no unit for its dose. It is Gy, unless no plan could reach that many."""
    if not (match := re.match(rf"\s*v\s*{_NUMBER}(?=\s*[<>≤≥=\[])", text, re.IGNORECASE)):
        return text
    number = float(match[1].replace(",", "."))
    reachable = number <= (1.3 if number < 90 else 1.1) * prescription_gy
    if reachable and number >= 90:
        raise ValueError(f"the goal {text!r} could be about {number:g} Gy or {number:g}%; write the unit")
    return match[0] + ("Gy" if reachable else "%") + text[match.end() :]


def _amount(number: str, unit: str) -> Amount:
    value = float(number.replace(",", "."))
    if value > 1e7:
        raise ValueError(f"the number {number[:20]}... is larger than any dose or volume")
    if unit == "cgy":
        return Amount(value / 100, "Gy")
    return Amount(value, {"%": "%", "gy": "Gy"}.get(unit, "cc"))


def _written(value: float) -> str:
    """Never with an exponent, which a goal cannot hold."""
    return f"{float(f'{value:g}'):.12f}".rstrip("0").rstrip(".")
