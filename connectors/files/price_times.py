"""Works out when each row of a price table begins and ends."""

from __future__ import annotations

import logging
import re
from collections import Counter
from collections.abc import Sequence
from datetime import UTC, datetime, time, timedelta, tzinfo
from itertools import pairwise
from typing import Literal

from connectors.files.markets import Market
from connectors.files.price_layouts import FEWEST_PERIODS, period_number
from connectors.files.table import Table
from connectors.files.text import FileError
from connectors.files.times import all_to_utc, parse_zone

log = logging.getLogger(__name__)

StampedAt = Literal["start", "end"]
Span = tuple[datetime, datetime]

HOUR, DAY = timedelta(hours=1), timedelta(days=1)
_STEPS = [timedelta(minutes=minutes) for minutes in (60, 30, 15, 5)]
_ZONES = {
    "CET|CEST|MEZ|MESZ": "Europe/Brussels", "EET|EEST": "Europe/Helsinki", "WET": "Europe/Lisbon",
    "BST": "Europe/London", "UTC|GMT": "UTC", "AEDT": "Australia/Sydney", "AEST": "+10:00",
}  # fmt: skip
_PERIOD_HEADING = re.compile(
    r"hour|hora|heure|stunde|per[ií]od|interval|godz|hodin|time|\b(ora|uur|he|hr|h|sp|mtu)\b",
    re.IGNORECASE,
)
_START = re.compile(r"\b(start\w*|begin\w*|from|von|ab|desde|inicio|début)\b", re.IGNORECASE)
_END = re.compile(r"\b(ende?|ending|ended|end(time|date)|to|until|bis|hasta|fin|he)\b", re.I)


def period_column(table: Table) -> int | None:
    """The column that numbers each day's periods, where the dates have no times."""
    if any(stamp.seconds for stamp in table.stamps):
        return None
    for k, name in enumerate(table.heading):
        numbers = (period_number(row[k]) for row in table.rows)
        if k != table.time_column and _PERIOD_HEADING.search(name) and None not in numbers:
            return k
    return None


def price_spans(
    table: Table,
    priced: Sequence[bool],
    market: Market,
    zone: tzinfo | None,
    stamped_at: StampedAt | None,
) -> list[Span | None]:
    """By row, in UTC. None for a row without a price that is no period of the day."""
    walls, column = table.walls(market.date_order), period_column(table)
    words = f"{table.time_heading} {'' if column is None else table.heading[column]}"
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<![a-z])_|_(?![a-z]+/)", " ", words)
    stated = _zone(table, words, walls, zone) or (parse_zone(market.zone) if market.zone else None)
    zone = stated or table.spelling.zone
    if column is not None:
        spans = _numbered(table, column, walls, priced, zone, stamped_at)
    else:
        at_end = _is_at_end(table, words, walls, market, stamped_at)
        moments = _ends(table, walls, priced, zone) if at_end else table.times(zone, walls=walls)
        known = spans_between(sorted({each for each in moments if each}), at_end)
        spans = [known[each] if each else None for each in moments]
        if stated is None:
            _doubt_missing_hour(table, walls, moments, zone)
        if not at_end:
            spans = _with_own_lengths(spans, table.lengths, zone)
    for row, span in enumerate(spans):
        if span is None and priced[row]:
            raise table.skipped_hour(row, zone)
    return spans


def spans_between(moments: Sequence[datetime], at_end: bool) -> dict[datetime, Span]:
    """Each of these rising times reaches to its neighbour, or for the usual interval."""
    gaps = [later - earlier for earlier, later in pairwise(moments)] or [HOUR]
    usual = Counter(gaps).most_common(1)[0][0]
    gaps = [gap if gap <= max(usual, HOUR) else usual for gap in gaps]
    if at_end:
        return {at: (at - gap, at) for at, gap in zip(moments, [gaps[0], *gaps], strict=False)}
    return {at: (at, at + gap) for at, gap in zip(moments, [*gaps, gaps[-1]], strict=False)}


def _with_own_lengths(
    spans: list[Span | None], lengths: Sequence[timedelta | None], zone: tzinfo
) -> list[Span | None]:
    """A range of clock times, as 06 - 22, ends where it says, or where the next one starts."""
    following = dict(pairwise(sorted({span[0] for span in spans if span})))

    def own(start: datetime, length: timedelta) -> Span:
        end = start + length if length <= HOUR else start.astimezone(zone) + length
        return start, min(end.astimezone(UTC), following.get(start, end.astimezone(UTC)))

    pairs = zip(spans, lengths, strict=True)
    return [own(span[0], length) if span and length else span for span, length in pairs]


def _zone(
    table: Table, words: str, walls: Sequence[datetime], given: tzinfo | None
) -> tzinfo | None:
    """The zone that the user gives, else the one that the file names. They must not disagree."""
    notes = [t for t in table.titles if re.search(r"\b(times|hours|time ?zone)\b", t, re.I)]
    named = next(filter(None, map(_named_zone, [words, *notes])), None)
    if named is None or given is None:
        return given or named
    for wall in (walls[0], walls[-1]):
        theirs, ours = wall.replace(tzinfo=named), wall.replace(tzinfo=given)
        # A file may say CET and keep to it all summer.
        in_winter = (theirs.utcoffset() or timedelta()) - (theirs.dst() or timedelta())
        if ours.utcoffset() not in (theirs.utcoffset(), in_winter):
            raise FileError(
                f"it says that its times are those of {named}, but tariff.timezone is {given}; "
                "correct or remove that key"
            )
    return given


def _named_zone(text: str) -> tzinfo | None:
    offset = r"\b(UTC|GMT) ?[-+\u2212] ?\d\d?(:?\d\d)?"
    for found in re.finditer(rf"{offset}|\b[A-Z][a-z]+/[A-Z]\w+", text):
        if zone := parse_zone(found[0]):
            return zone
    names = (name for words, name in _ZONES.items() if re.search(rf"\b({words})\b", text, re.I))
    return next(map(parse_zone, names), None)


def _is_at_end(
    table: Table, words: str, walls: Sequence[datetime], market: Market, given: StampedAt | None
) -> bool:
    if table.has_intervals:
        return False
    says_start, says_end = bool(_START.search(words)), bool(_END.search(words))
    if given == "end" and says_start and not says_end:
        raise FileError(
            f"column {table.time_heading!r} holds the start of each period, "
            'but tariff.stamped_at is "end"; correct or remove that key'
        )
    if given or says_start or says_end or market.is_stamped_at_end:
        return given == "end" if given else not says_start
    if len(walls) < FEWEST_PERIODS:
        return False
    first, *_, before_last, last = walls if walls[0] < walls[-1] else walls[::-1]
    step = last - before_last
    if timedelta() < step <= HOUR and (first - step).time() == last.time() == time():
        if any(stamp.seconds == DAY.total_seconds() for stamp in table.stamps):
            return True  # no period starts at 24:00
        log.warning(
            "the prices run from %s to midnight, and each time is taken for the start of its "
            'period; say which it is with tariff.stamped_at = "start" or "end"',
            f"{first:%H:%M}",
        )
    return False


def _ends(
    table: Table, walls: list[datetime], priced: Sequence[bool], zone: tzinfo
) -> list[datetime | None]:
    """A period that ends as the clocks change may bear the time before the change, or after it."""
    for k in range(1, len(walls)):  # 00:00 after 23:00 of the same date is 24:00
        if walls[k].time() == time() and DAY - HOUR <= walls[k - 1] - walls[k] < DAY:
            walls[k] += DAY
    readings = []
    for nudge in (timedelta(), timedelta(seconds=1)):
        moments = table.times(zone, walls=[wall - nudge for wall in walls])
        readings.append([moment and moment + nudge for moment in moments])
    return max(
        readings, key=lambda ends: len({e for e, p in zip(ends, priced, strict=True) if e and p})
    )


def _doubt_missing_hour(
    table: Table, walls: Sequence[datetime], moments: Sequence[datetime | None], zone: tzinfo
) -> None:
    """A file that runs through the autumn's change without noticing may keep some other time."""
    rows = sorted((at, k) for k, at in enumerate(moments) if at)
    for (earlier, j), (later, k) in pairwise(rows):
        step = walls[k] - walls[j]
        is_local = table.stamps[k].offset_s is None and not table.has_intervals
        if is_local and timedelta() < step <= HOUR and later - earlier == step + HOUR:
            log.warning(
                "line %d of the prices: the clocks of %s went back here, but no hour comes twice; "
                "if the file keeps another time, name its zone with %s",
                table.lines[k],
                zone,
                table.spelling.zone_option,
            )


def _numbered(
    table: Table,
    column: int,
    days: Sequence[datetime],
    priced: Sequence[bool],
    zone: tzinfo,
    stamped_at: StampedAt | None,
) -> list[Span | None]:
    """A day's periods are counted from its midnight, so a long day has 25 hours.

    Some files number the clock's hours instead, and so skip a number or repeat one.
    """
    numbers = [period_number(row[column]) or 0 for row in table.rows]
    if min(numbers) == 0:
        if stamped_at == "end":
            raise FileError("periods counted from 0 have no ends; remove tariff.stamped_at")
        numbers = [number + 1 for number in numbers]
    rows_of: dict[datetime, list[int]] = {}
    for row, day in enumerate(days):
        rows_of.setdefault(day, []).append(row)
    spans: list[Span | None] = [None] * len(days)
    for day, rows in rows_of.items():
        midnight, following = (d.replace(tzinfo=zone).astimezone(UTC) for d in (day, day + DAY))
        length, own = following - midnight, [numbers[row] for row in rows]
        filled = [numbers[row] for row in rows if priced[row]]
        if not filled:
            continue
        step = length / max(filled)
        starts: list[datetime | None]
        if step in _STEPS and (length == DAY or own in (sorted(own), sorted(own)[::-1])):
            starts = [midnight + (n - 1) * step if n <= max(filled) else None for n in own]
        elif (step := DAY / max(own)) in _STEPS and (length == DAY or len(filled) == length / step):
            starts = all_to_utc([day + (n - 1) * step for n in own], [None] * len(own), zone)
        else:
            raise FileError(
                f"line {table.lines[rows[-1]]}: {day:%Y-%m-%d} has {length / HOUR:g} hours in "
                f"{zone}, which its {len(filled)} prices, numbered up to {max(filled)}, do not "
                f"fit; give whole days in order, and the file's zone in "
                f"{table.spelling.zone_option}"
            )
        for row, start in zip(rows, starts, strict=True):
            spans[row] = (start, start + step) if start else None
    return spans
