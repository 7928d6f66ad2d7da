"""Amounts in US units, for exports. The page does the same in `core/units.js`."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Literal, NamedTuple

Units = Literal["metric", "us"]


class Unit(NamedTuple):
    name: str
    factor: float = 1.0
    decimals: int = 0

    def of(self, metric: float) -> float:
        return metric if self.factor == 1 else float(f"{metric * self.factor:.7g}")


PSI = Unit("psi", 1.422334, 1)
US = {
    "m": Unit("ft", 3.28084, 2),
    "mm": Unit("in", 1 / 25.4, 1),
    "L/s": Unit("gpm", 15.85032, 0),
    "m3": Unit("kgal", 0.264172, 1),
    "m3/d": Unit("kgal/d", 0.264172, 1),
    "kg": Unit("lb", 2.204623, 2),
}
_AMOUNT = re.compile(r"(?<![\w.])(\d[\d,]*(?:\.\d+)?) (m[3³]/d|m[3³]|mm|m|L/s|kg)(?![\w/³])")
_CLAUSE = re.compile(r"(; |\. |\n)")


def unit_for(metric: str, units: Units, is_pressure: bool = False) -> Unit:
    if units == "metric":
        return Unit(metric)
    return PSI if metric == "m" and is_pressure else US.get(metric.replace("³", "3"), Unit(metric))


def in_units(text: str, units: Units, typed: Sequence[str] = ()) -> str:
    """For the service's own sentences. Metres become psi in a clause about pressure, and in those
    after it until one is about a level or a distance. Else they become feet, which is never wrong.
    What it quotes of `typed`, which people have written, stays as it is.
    """
    if units == "metric":
        return text
    if quoted := next((each for each in typed if each in text and _AMOUNT.search(each)), None):
        return quoted.join(in_units(part, units, typed) for part in text.split(quoted))
    is_pressure, clauses = False, []

    def converted(found: re.Match[str]) -> str:
        unit = unit_for(found[2], units, is_pressure)
        value = float(found[1].replace(",", "")) * unit.factor
        return f"{value:,.{unit.decimals}f} {unit.name}"

    for clause in _CLAUSE.split(text):
        if re.search(r"\btank\b|level|\bof pipe|\bfrom the\b|\baway\b", clause, re.IGNORECASE):
            is_pressure = False
        elif re.search(r"pressure|\bvalve \S+ (to|at) \d", clause, re.IGNORECASE):
            is_pressure = True
        clauses.append(_AMOUNT.sub(converted, clause))
    return "".join(clauses)
