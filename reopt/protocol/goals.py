"""Goals as clinicians write them: "D99% >= 95%", "V70Gy < 20%", "D1cc <= 105%", "CI <= 1.2"."""

import re
from dataclasses import dataclass
from typing import Literal, cast

Metric = Literal["min", "max", "mean", "D", "V", "CV", "gEUD", "R", "CI"]
EQD2 = "Gy EQD2"

_NUMBER = r"(\d+(?:[.,]\d+)?|\.\d+)"
_DOSE, _VOLUME, _RELATION = _NUMBER + "(%|c?gy(?:eqd2)?)", _NUMBER + "(%|cc|cm3|ml)", "(<=|>=|<|>)"
_SPELLINGS = {
    "≤": "<=",
    "≥": ">=",
    "=<": "<=",
    "=>": ">=",
    "³": "3",
    "₂": "2",
    "\N{MINUS SIGN}": "-",
    "(eqd2)": "eqd2",
}


@dataclass(frozen=True)
class Amount:
    value: float
    unit: str  # "%", "Gy", "Gy EQD2", "cc", or none for a ratio

    def absolute(self, whole: float) -> float:
        return self.value * whole / 100 if self.unit == "%" else self.value

    def expressed(self, absolute: float, whole: float) -> float:
        """Another amount of Gy or cc, in the unit of this one."""
        return 100 * absolute / whole if self.unit == "%" else absolute


@dataclass(frozen=True)
class Criterion:
    """`V70Gy < 20%` and `D20% < 70 Gy` ask the same, and differ in which of the two is reported.

    CV is the volume that gets less than the dose. R is the body's volume that gets it, over the structure's,
    and CI is R100%.
    """

    metric: Metric
    relation: str
    dose: Amount
    volume: Amount | None = None
    a: float = 1.0  # gEUD's

    @property
    def value_sign(self) -> int:
        """+1 if the reported value must stay under the limit, -1 if over it."""
        return 1 if self.relation.startswith("<") else -1

    @property
    def sign(self) -> int:
        """+1 if it limits dose, -1 if it asks for dose."""
        return -self.value_sign if self.metric == "CV" else self.value_sign

    @property
    def is_ratio(self) -> bool:
        return self.metric in ("R", "CI")

    @property
    def is_mean(self) -> bool:
        return self.metric in ("mean", "gEUD")

    @property
    def reports_volume(self) -> bool:
        return self.metric in ("V", "CV") or self.is_ratio

    @property
    def limit(self) -> Amount:
        return self.volume if self.reports_volume and self.volume else self.dose

    def hot_cc(self, cc: float) -> float:
        """The volume that may get the dose, or has to, if the structure has `cc`. A ratio's is the body's."""
        assert self.volume
        if self.is_ratio:
            return self.volume.value * cc
        return max(cc - self.volume.absolute(cc), 0) if self.metric == "CV" else self.volume.absolute(cc)

    def holds(self, value: float) -> bool:
        excess = self.value_sign * (value - self.limit.value)
        return excess <= 0 if self.relation.endswith("=") else excess < 0

    @property
    def name(self) -> str:
        if self.metric == "gEUD":
            return f"gEUD({_written(self.a)})"
        at = {"D": self.volume, "V": self.dose, "CV": self.dose, "R": self.dose}.get(self.metric)
        return f"{self.metric}{_written(at.value)}{at.unit}" if at else self.metric

    def __str__(self) -> str:
        return f"{self.name} {self.relation} {with_unit(_written(self.limit.value), self.limit.unit)}"


def with_unit(number: str, unit: str) -> str:
    return number + unit if unit in ("%", "") else f"{number} {unit}"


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

    criterion = _criterion(compact)
    if criterion is None:
        raise ValueError(
            f"cannot read the goal {text!r}; write it with units and positive numbers, like "
            "'D99% >= 95%', 'V70Gy < 20%', 'D1cc <= 105%', 'mean <= 25%', 'max <= 81.9 Gy', "
            "'CV15Gy >= 700 cc', 'gEUD(8) <= 60 Gy', 'R50% <= 4.5' or 'CI <= 1.2'"
        )
    if criterion.volume and criterion.volume.unit == "%" and criterion.volume.value > 100:
        raise ValueError(f"the goal {text!r} names more than 100% of a volume")
    if criterion.metric == "gEUD" and not 0.01 <= abs(criterion.a) <= 100:
        raise ValueError(f"the goal {text!r} needs an exponent from 0.01 to 100, or a negative one as large")
    if rule := _wrong_way(criterion):
        raise ValueError(f"the goal {text!r} points the wrong way: {rule}")
    return criterion


def _criterion(compact: str) -> Criterion | None:
    if match := re.fullmatch(f"d?(min|max|mean){_RELATION}{_DOSE}", compact):
        return Criterion(cast(Metric, match[1]), match[2], _amount(match[3], match[4]))
    if match := re.fullmatch(f"d{_NUMBER}(%|cc|cm3|ml|){_RELATION}{_DOSE}", compact):
        return Criterion("D", match[3], _amount(match[4], match[5]), _amount(match[1], match[2] or "%"))
    if match := re.fullmatch(f"(c?v){_DOSE}{_RELATION}{_VOLUME}", compact):
        metric = cast(Metric, match[1].upper())
        return Criterion(metric, match[4], _amount(match[2], match[3]), _amount(match[5], match[6]))
    if match := re.fullmatch(rf"g?eud\((?:a=)?(-?){_NUMBER}\){_RELATION}{_DOSE}", compact):
        a = _amount(match[2], "").value * (-1 if match[1] else 1)
        return Criterion("gEUD", match[3], _amount(match[4], match[5]), a=a)
    if match := re.fullmatch(f"(?:ci|r{_NUMBER}%?){_RELATION}{_NUMBER}", compact):
        dose = _amount(match[1] or "100", "%")
        return Criterion("R" if match[1] else "CI", match[2], dose, _amount(match[3], ""))
    return None


def _wrong_way(criterion: Criterion) -> str | None:
    if (criterion.metric, criterion.sign) in (("min", 1), ("max", -1)):
        return "a min is a lower limit, and a max an upper one"
    if criterion.metric == "CV" and criterion.sign < 0:
        return "CV is the volume that is spared, and has a lower limit"
    if criterion.is_ratio and criterion.sign < 0:
        return "CI and R are the body's volume at a dose over the target's, and have an upper limit"
    if criterion.metric == "gEUD" and criterion.sign * (criterion.a - 1) < 0:
        return "an exponent over 1 goes with an upper limit, and one under 1 with a lower limit"
    return None


def with_dose_unit(text: str, prescription_gy: float) -> str:
    """`V70 < 15%` names no unit for its dose. It is Gy, unless no plan could reach that many."""
    if not (match := re.match(rf"\s*c?v\s*{_NUMBER}(?=\s*[<>≤≥=\[])", text, re.IGNORECASE)):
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
    if "gy" in unit:
        return Amount(value / (100 if unit.startswith("c") else 1), EQD2 if unit.endswith("eqd2") else "Gy")
    return Amount(value, unit if unit in ("%", "") else "cc")


def _written(value: float) -> str:
    """Never with an exponent, which a goal cannot hold."""
    return f"{float(f'{value:g}'):.12f}".rstrip("0").rstrip(".")
