"""Ids, curves and tanks that cannot be right, found in the text of a network file.

Numbers are quoted in the file's own units.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise

from simulator_twin.network.inp_text import (
    ID_SECTIONS,
    MAX_ID_BYTES,
    MAX_WORDS,
    InpText,
    Line,
    curve_of,
    keyword_place,
)

MAX_CURVE_EXPONENT = 20
"""EPANET fits no steeper power of the flow to a head curve of three points."""

Curves = Mapping[str, list[Line]]


@dataclass(frozen=True, order=True)
class Finding:
    line: int
    fault: str
    """What is wrong with which asset, and what that spoils."""
    mend: str
    is_fatal: bool = False
    """EPANET refuses the file for it."""

    def __str__(self) -> str:
        return f"line {self.line}: {self.fault}; {self.mend}"


def data_faults(inp: InpText) -> list[Finding]:
    """In the order of their lines. A row that is not well formed is left for EPANET to name."""
    every = inp.by_id("CURVES")
    curves = {name: rows for name, rows in every.items() if len(curve_of(rows)) == len(rows)}
    return sorted(
        {
            *_long_ids(inp),
            *_long_patterns(inp),
            *_missing_numbers(inp),
            *_unordered_curves(curves),
            *(each for row in inp.rows("PUMPS") for each in _pump(row, curves)),
            *_efficiencies(inp, curves),
            *(each for row in inp.rows("TANKS") for each in _tank(row, curves)),
        }
    )


def _long_ids(inp: InpText) -> Iterator[Finding]:
    for name, (row, *_) in inp.by_id(*ID_SECTIONS).items():
        if len(name) > MAX_ID_BYTES:
            uses = [str(r.number) for r in inp.rows_with_ids() if name in r.words and r is not row]
            listed = ", ".join(uses[:8]) + ", ..." * (len(uses) > 8)
            yield Finding(
                row.number,
                f"the id {name} has {len(name)} characters, and EPANET's limit is {MAX_ID_BYTES}",
                "shorten it" + f" here and on line{'s' * (len(uses) > 1)} {listed}" * bool(uses),
                is_fatal=True,
            )


def _long_patterns(inp: InpText) -> Iterator[Finding]:
    for row in inp.rows("PATTERNS"):
        if len(row.words) > MAX_WORDS:
            yield Finding(
                row.number,
                f"pattern {row.words[0]} has {len(row.words) - 1} factors in one row, and EPANET "
                f"reads only {MAX_WORDS - 1}, so the pattern comes round too soon",
                "split the row, and begin each part with the pattern's id",
            )


def _missing_numbers(inp: InpText) -> Iterator[Finding]:
    """Programs write these for an empty cell, and EPANET takes them for numbers."""
    ids = inp.by_id(*ID_SECTIONS)
    for row in inp.rows(*ID_SECTIONS, "DEMANDS", "EMITTERS"):
        for word in row.words[1:]:
            if word.lower() in ("nan", "inf", "-inf") and word not in ids:
                fault = f"{row.words[0]} has {word} in place of a number, so no result is sound"
                yield Finding(row.number, fault, "give the number")


def _unordered_curves(curves: Curves) -> Iterator[Finding]:
    for name, rows in curves.items():
        for row, ((before, _), (x, _)) in zip(rows[1:], pairwise(curve_of(rows)), strict=True):
            if x <= before:
                yield Finding(
                    row.number,
                    f"curve {name} has x = {x:g} after {before:g}, so EPANET cannot use it",
                    "list its points by rising x, each once",
                    is_fatal=True,
                )
                break


def _is_ordered(rows: list[Line]) -> bool:
    return all(a[0] < b[0] for a, b in pairwise(curve_of(rows)))


def _pump(row: Line, curves: Curves) -> Iterator[Finding]:
    pump, place = row.words[0], keyword_place(row, "HEAD")
    if numbers := row.numbers(3):
        yield from _old_pump(row, numbers)
    elif place is not None:
        name = row.words[place + 1]
        rows = curves.get(name, [])
        if rows and _is_ordered(rows) and (found := _head_fault(curve_of(rows))):
            at, fault, mend, is_fatal = found
            spoils = "EPANET cannot run the pump" if is_fatal else "its flow and cost are wrong"
            fault = f"head curve {name} of pump {pump} {fault}, so {spoils}"
            yield Finding(rows[at].number, fault, mend, is_fatal)
    elif len(row.words) >= 3 and keyword_place(row, "POWER") is None:
        yield Finding(
            row.number,
            f"pump {pump} has no head curve and no power, so EPANET cannot run it",
            "add HEAD and a curve's id, or POWER and a number",
            is_fatal=True,
        )


def _old_pump(row: Line, numbers: list[float]) -> Iterator[Finding]:
    match numbers:
        case [power]:
            is_sound = power > 0
        case [head, flow]:
            is_sound = head > 0 and flow > 0
        case [shutoff, head, flow, last_head, last_flow, *_] if 0 < flow < last_flow:
            found = _head_fault([(0, shutoff), (flow, head), (last_flow, last_head)])
            is_sound = not (found and found[3])
        case _:
            is_sound = False
    if not is_sound:
        yield Finding(
            row.number,
            f"the numbers of pump {row.words[0]} make no head curve, so EPANET cannot run it",
            "give a power; or a head and a flow; or the head at no flow and then two pairs of "
            "head and flow, with the head falling",
            is_fatal=True,
        )


def _head_fault(points: list[tuple[float, float]]) -> tuple[int, str, str, bool] | None:
    """The point at fault, the fault, its mend, and whether EPANET refuses it."""
    flow, head = points[0]
    if len(points) == 1 and min(flow, head) <= 0:
        fault = f"has its one point at a flow of {flow:g} and a head of {head:g}"
        return 0, fault, "give the duty point, with both above 0", True
    for k, ((_, before), (at, after)) in enumerate(pairwise(points), 1):
        if after >= before:
            does = "rises from" if after > before else "does not fall from"
            fault = f"{does} {before:g} to {after:g} at a flow of {at:g}"
            return k, fault, "make each head lower than the last, or drop the point", True
    is_fitted = len(points) == 3 and flow == 0
    if head <= 0 or flow < 0:
        fault = f"begins at a flow of {flow:g} and a head of {head:g}"
        return 0, fault, "begin with a head above 0, at a flow of 0 or more", is_fitted
    if is_fitted:
        (q1, h1), (q2, h2) = points[1:]
        if math.log((head - h2) / (head - h1)) / math.log(q2 / q1) > MAX_CURVE_EXPONENT:
            return 2, "falls too suddenly for three points", "add a fourth point", True
    return None


def _efficiencies(inp: InpText, curves: Curves) -> Iterator[Finding]:
    users: dict[str, list[str]] = {}
    for row in inp.rows("ENERGY"):
        if row.says("PUMP") and row.says("EFFI", at=2) and row.words[-1] in curves:
            users.setdefault(row.words[-1], []).append(row.words[1])
        elif row.says("GLOB", "EFFI") and (value := row.numbers(-1)) and not 1 < value[0] <= 100:
            yield Finding(
                row.number,
                f"the pumps' global efficiency is {value[0]:g}%, so energy and cost are wrong",
                "give it in percent, such as 75",
            )
    for name, pumps in users.items():
        points = curve_of(curves[name])
        best = max(percent for _, percent in points)
        # A curve may well fall to 0 at either end.
        working = [k for k, (_, percent) in enumerate(points) if percent > 0] or [0]
        wrong = [
            k
            for k, (_, percent) in enumerate(points)
            if not 0 <= percent <= 100 or (percent == 0 and working[0] < k < working[-1])
        ]
        if wrong:
            fault = "is {1:g}% at a flow of {0:g}".format(*points[wrong[0]])
        elif best <= 1:
            fault = f"is never above {best:g}%"
        else:
            continue
        yield Finding(
            curves[name][wrong[0] if wrong else 0].number,
            f"efficiency curve {name} of pump{'s' * (len(pumps) > 1)} {', '.join(pumps)} {fault}, "
            "so energy and cost are wrong",
            "give efficiencies in percent, above 0 and up to 100",
        )


def _tank(row: Line, curves: Curves) -> Iterator[Finding]:
    if len(numbers := row.numbers(2, 6)) < 4:
        return
    tank, (level, low, high, diameter), name = row.words[0], numbers, row.word(7)
    if diameter == 0:
        yield Finding(
            row.number,
            f"tank {tank} has a diameter of 0, so EPANET takes it for a reservoir that never "
            "fills or empties",
            "give it any diameter above 0, and its volume curve will count"
            if name in curves
            else "give its diameter, or move it to [RESERVOIRS]",
        )
    elif not low <= level <= high:
        yield Finding(
            row.number,
            f"invalid lower/upper levels for tank {tank}: it starts at {level:g}, with a minimum "
            f"of {low:g} and a maximum of {high:g}, so EPANET cannot run it",
            "the columns are initial, minimum and maximum level, and the first lies between the "
            "others",
            is_fatal=True,
        )
    elif low == high:
        yield Finding(
            row.number,
            f"tank {tank} has {low:g} as both its minimum and its maximum level, so it stores "
            "nothing",
            "raise its maximum level",
        )
    if name in curves and _is_ordered(curves[name]):
        yield from _volume_curve(row, curves[name], low, high, is_used=diameter > 0)


def _volume_curve(
    tank: Line, rows: list[Line], low: float, high: float, is_used: bool
) -> Iterator[Finding]:
    points, what = curve_of(rows), f"volume curve {rows[0].words[0]} of tank {tank.words[0]}"
    for row, ((_, before), (level, after)) in zip(rows[1:], pairwise(points), strict=True):
        if after <= before:
            does = "falls from" if after < before else "does not rise from"
            yield Finding(
                row.number,
                f"{what} {does} {before:g} to {after:g} at a level of {level:g}, so the tank's "
                "levels are wrong",
                "give the whole volume below each level, which rises with it",
            )
            break
    first, last = points[0][0], points[-1][0]
    if first > low or last < high:
        yield Finding(
            rows[0 if first > low else -1].number,
            f"{what} spans the levels {first:g} to {last:g} and the tank {low:g} to {high:g}, "
            "so EPANET cannot run it",
            f"extend the curve, or narrow the tank's levels on line {tank.number}",
            is_fatal=is_used,
        )
