"""Turns a column of timestamps, spelled in any usual way, into UTC."""

from __future__ import annotations

import re
from collections.abc import Sequence
from datetime import MAXYEAR, MINYEAR, UTC, datetime, timedelta, timezone, tzinfo
from itertools import pairwise
from typing import Literal, NamedTuple
from zoneinfo import ZoneInfo

from connectors.files.text import FileError

DateOrder = Literal["dmy", "mdy"]

_MONTHS = {
    name: number
    for number, names in enumerate(
        ("jan ene gen", "feb fev fév", "mar mär mrz", "apr abr avr", "may mai mag mei", "jun giu",
         "jul lug", "aug ago", "sep set", "oct okt ott out", "nov", "dec dez dic déc"),
        1,
    )
    for name in names.split()
}  # fmt: skip
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "mez": 1}
_ZONES |= {"cest": 2, "mesz": 2, "eet": 2, "eest": 3}
_STAMP = re.compile(
    r"""(?:[^\W\d]{2,9}\.?,?\s+)??
    (?:(?P<a>\d{1,4}|[^\W\d]{3,9})(?:st|nd|rd|th)?(?P<mark>[-/. ])\s*
       (?P<b>\d{1,2}|[^\W\d]{3,9})(?:st|nd|rd|th)?[-/., ]\s*(?P<c>\d{1,4})
     | (?P<year>(?:19|20)\d\d)(?P<month>[01]\d)(?P<day>[0-3]\d))
    (?:(?:,?\s+|T|_|:)(?P<hour>\d{1,2})
       (?:[:.h]?(?P<minute>\d\d)(?:[:.]?(?P<second>\d\d(?:[.,]\d+)?))?)?\s*(?P<half>[ap])?(?(half)\.?m\.?))?
    \s*\(?(?P<zone>[a-z]{1,4})?\s*(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?\)?""",
    re.VERBOSE | re.IGNORECASE,
)


class Stamp(NamedTuple):
    year: int
    first: int
    second: int
    order: DateOrder | None
    """Which of `first` and `second` is the month; None if the spelling does not say."""
    seconds: float
    offset_s: int | None


def parse_stamp(text: str, numbers_too: bool = False) -> Stamp | None:
    """`numbers_too` admits seconds to nanoseconds since 1970, and spreadsheet day numbers."""
    found = _STAMP.fullmatch(text.replace("\u202f", " ").replace("\xa0", " "))
    if found is None:
        return _from_number(text) if numbers_too else None
    a, b, c = found["a"] or found["year"], found["b"] or found["month"], found["c"] or found["day"]
    order: DateOrder | None = "dmy" if found["mark"] == "." else None
    if len(a) == 4 and a.isdecimal():
        a, b, c, order = b, c, a, "mdy"
    if not (a.isdecimal() and b.isdecimal()):
        order = "dmy" if a.isdecimal() else "mdy"
    first, second = (
        int(part) if part.isdecimal() else _MONTHS.get(part[:3].lower()) for part in (a, b)
    )
    zone = (found["zone"] or "").lower()
    if not (first and second) or len(c) not in (2, 4) or (zone and zone not in _ZONES):
        return None
    hour = int(found["hour"] or 0)
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"].lower() == "p")
    minute, rest = int(found["minute"] or 0), float((found["second"] or "0").replace(",", "."))
    if hour > 24 or minute > 59 or rest >= 61:
        return None
    offset = 3600 * _ZONES[zone] if zone else None
    if found["sign"]:
        offset = int(found["sign"] + "1") * (
            3600 * int(found["hours"]) + 60 * int(found["minutes"] or 0)
        )
    year = int(c) if len(c) == 4 else int(c) + (2000 if int(c) < 70 else 1900)
    return Stamp(year, first, second, order, 3600 * hour + 60 * minute + rest, offset)


def _from_number(text: str) -> Stamp | None:
    if not re.fullmatch(r"\d{5,19}([.,]\d+)?", text):
        return None
    number = float(text.replace(",", "."))
    if 25_569 <= number < 80_000:
        seconds, offset = round((number - 25_569) * 86_400), None
    else:
        scale = next((s for s in (1, 1e3, 1e6, 1e9) if 3e8 < number / s < 5e9), None)
        if scale is None:
            return None
        seconds, offset = round(number / scale), 0
    day = datetime.fromtimestamp(seconds, UTC)
    return Stamp(day.year, day.month, day.day, "mdy", seconds % 86_400, offset)


def settle_order(
    stamps: Sequence[Stamp], lines: Sequence[int], heading: str, option: str
) -> DateOrder:
    """Whether the day or the month comes first. Refuses to guess."""
    open_ones = [
        (line, stamp) for line, stamp in zip(lines, stamps, strict=True) if stamp.order is None
    ]
    if any(stamp.first > 12 for _, stamp in open_ones):
        return "dmy"
    if any(stamp.second > 12 for _, stamp in open_ones) or re.search(
        r"mm\Wdd", heading, re.IGNORECASE
    ):
        return "mdy"
    doubtful = [(line, stamp) for line, stamp in open_ones if stamp.first != stamp.second]
    if doubtful and not re.search(r"dd\Wmm", heading, re.IGNORECASE):
        line, stamp = doubtful[0]
        raise FileError(
            f"line {line}: {stamp.first}/{stamp.second}/{stamp.year} may have the day or the month "
            f"first, and no date in the file settles it; say which with {option}"
        )
    return "dmy"


def wall_time(stamp: Stamp, order: DateOrder, line: int) -> datetime:
    """As the clock showed it, without a zone."""
    day, month = (
        (stamp.first, stamp.second)
        if (stamp.order or order) == "dmy"
        else (stamp.second, stamp.first)
    )
    if not MINYEAR < stamp.year < MAXYEAR:  # there, a day more or less would overflow
        raise FileError(f"line {line}: the year {stamp.year} is out of range")
    try:
        return datetime(stamp.year, month, day) + timedelta(seconds=stamp.seconds)  # noqa: DTZ001
    except (ValueError, OverflowError):
        raise FileError(
            f"line {line}: there is no day {day} in month {month} of {stamp.year}"
        ) from None


def to_utc(
    wall: datetime, offset_s: int | None, zone: tzinfo, after: datetime | None
) -> datetime | None:
    """None for a time that the clock skipped.

    In the repeated hour, the first pass beyond `after`.
    """
    if offset_s is not None:
        return (wall - timedelta(seconds=offset_s)).replace(tzinfo=UTC)
    first, second = (wall.replace(tzinfo=zone, fold=fold).astimezone(UTC) for fold in (0, 1))
    if first > second:
        return None
    return second if after is not None and first <= after <= second else first


def all_to_utc(
    walls: Sequence[datetime],
    offsets_s: Sequence[int | None],
    zone: tzinfo,
    series: Sequence[str] | None = None,
) -> list[datetime | None]:
    """Their order tells the passes of a repeated hour apart. `series` says whose each one is."""
    back = sum((a > b) - (a < b) for a, b in pairwise(walls))
    latest: dict[str, datetime] = {}
    found: list[datetime | None] = [None] * len(walls)
    for k in reversed(range(len(walls))) if back > 0 else range(len(walls)):
        key = series[k] if series else ""
        found[k] = moment = to_utc(walls[k], offsets_s[k], zone, latest.get(key))
        if moment is not None:
            latest[key] = moment
    return found


def parse_zone(name: str) -> tzinfo | None:
    """By its IANA name, or as a fixed offset such as +10:00 or UTC-5."""
    text = name.replace(" ", "").replace("\u2212", "-")
    if fixed := re.fullmatch(r"(?:UTC|GMT)?([-+])(0?\d|1[0-4])(?::?([0-5]\d))?", text, re.I):
        offset = timedelta(hours=int(fixed[2]), minutes=int(fixed[3] or 0))
        return timezone(-offset if fixed[1] == "-" else offset)
    try:
        return ZoneInfo(text)
    except (KeyError, ValueError, OSError):
        return None


def parse_moment(text: str, zone: tzinfo) -> datetime | None:
    """In UTC. None unless the text leaves no doubt, and the zone's clocks showed that time."""
    stamp = parse_stamp(text.strip())
    if stamp is None or stamp.order is None:
        return None
    try:
        return to_utc(wall_time(stamp, stamp.order, 1), stamp.offset_s, zone, None)
    except FileError:
        return None
