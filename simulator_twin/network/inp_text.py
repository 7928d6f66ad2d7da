"""The lines of a network file, which can be edited while all else stays as it was typed."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

NODE_SECTIONS = ("JUNCTIONS", "RESERVOIRS", "TANKS")
LINK_SECTIONS = ("PIPES", "PUMPS", "VALVES")
ID_SECTIONS = (*NODE_SECTIONS, *LINK_SECTIONS, "CURVES", "PATTERNS")
"""Those whose rows begin with a new id."""
MAX_ID_BYTES = 31
MAX_WORDS = 40
"""EPANET reads no more of a row."""
NUMBERS_IN_A_ROW = 12

_READ_AFTER = {
    "JUNCTIONS": (),
    "VALVES": NODE_SECTIONS,
    "CONTROLS": (*NODE_SECTIONS, *LINK_SECTIONS),
    "DEMANDS": NODE_SECTIONS,
    "EMITTERS": NODE_SECTIONS,
    "COORDINATES": NODE_SECTIONS,
}
"""EPANET reads from the top, so it must have met what a row names."""
_LINE = re.compile(r"([^\r\n]*)(\r\n|\r|\n|\Z)")
_WORD = re.compile(r'"([^"]*)"?|([^ \t]+)')


class Line:
    __slots__ = ("_words", "end", "is_heading", "number", "section", "text")

    def __init__(self, text: str, end: str, section: str, number: int = 0) -> None:
        self.text, self.end = text, end
        self.number = number
        """In the file as it was read, from 1. An added line has 0."""
        self.is_heading = text.lstrip(" \t").startswith("[")
        self.section = text.strip()[1:].partition("]")[0].upper() if self.is_heading else section
        self._words: list[str] | None = None

    @property
    def words(self) -> list[str]:
        """Up to any comment, and without their quotes."""
        if self._words is None:
            self._words = [a or b for a, b in _WORD.findall(self.text.partition(";")[0])]
        return self._words

    def word(self, place: int) -> str:
        return self.words[place] if place < len(self.words) else ""

    def says(self, *keywords: str, at: int = 0) -> bool:
        """Like EPANET, it goes by how each word begins, in either case."""
        return all(self.word(k).upper().startswith(each) for k, each in enumerate(keywords, at))

    def numbers(self, start: int, stop: int | None = None) -> list[float]:
        """Empty if any of these words is no number."""
        try:
            return [float(word) for word in self.words[start:stop]]
        except ValueError:
            return []

    def put(self, place: int, *words: str | float, count: int = 1) -> None:
        """Replaces `count` words from a place, or adds words after the last."""
        spans = [each.span() for each in _WORD.finditer(self.text.partition(";")[0])]
        new = row_text(*words)
        if place < len(spans):
            start, stop = spans[place][0], spans[min(place + count, len(spans)) - 1][1]
        else:
            start, stop, new = spans[-1][1], spans[-1][1], f" {new}"
        self.rewrite(self.text[:start] + new + self.text[stop:])

    def rewrite(self, text: str) -> None:
        self.text, self._words = text, None

    def comment_out(self) -> None:
        self.rewrite(f";{self.text}")
        self.is_heading = False


def row_text(*words: str | float) -> str:
    texts = (word if isinstance(word, str) else f"{word:.10g}" for word in words)
    return " ".join(f'"{text}"' if " " in text else text for text in texts)


class InpText:
    """`str` gives the file back."""

    def __init__(self, text: str) -> None:
        self.lines: list[Line] = []
        self._after_end, section = "", ""
        for found in _LINE.finditer(text):
            line = Line(found[1], found[2], section, len(self.lines) + 1)
            if (section := line.section) == "END" or not found[0]:
                self._after_end = text[found.start() :]
                break
            self.lines.append(line)
        self._newline = (self.lines[0].end if self.lines else "") or "\n"
        self._taken: set[str] | None = None

    def __str__(self) -> str:
        return "".join([line.text + line.end for line in self.lines]) + self._after_end

    def rows(self, *sections: str) -> list[Line]:
        """The lines of these sections that hold data."""
        inside = (line for line in self.lines if line.section in sections)
        return [line for line in inside if line.words and not line.is_heading]

    def by_id(self, *sections: str) -> dict[str, list[Line]]:
        found = defaultdict(list)
        for row in self.rows(*sections):
            found[row.words[0]].append(row)
        return dict(found)

    def rows_with_ids(self) -> Iterator[Line]:
        """Every row that may name something."""
        inside = (line for line in self.lines if line.section not in ("", "TITLE"))
        return (line for line in inside if line.words and not line.is_heading)

    def new_id(self, stem: str, encoding: str = "utf-8") -> str:
        """One that EPANET takes and nothing else has, as like the stem as may be."""
        if self._taken is None:
            self._taken = {row.words[0] for row in self.rows(*ID_SECTIONS)}
        stem, ending, count = stem.replace(" ", "_"), "", 1
        while True:
            room = MAX_ID_BYTES - len(ending)
            name = stem.encode(encoding)[:room].decode(encoding, "ignore") + ending
            if name not in self._taken:
                self._taken.add(name)
                return name
            ending, count = f"~{count}", count + 1

    def add(self, section: str, texts: Iterable[str]) -> None:
        """Adds lines to the end of a section, or in a new one where EPANET needs that."""
        places = [k for k, line in enumerate(self.lines) if line.section == section]
        last = max((k for k in places if self.lines[k].text.strip()), default=None)
        needed = _READ_AFTER.get(section, ())
        if last is None or any(line.section in needed for line in self.lines[last:]):
            self.add_section(section, texts)
        else:
            self._insert(last + 1, section, list(texts))

    def add_section(self, section: str, texts: Iterable[str]) -> None:
        """Comes last, so that no line of the file moves."""
        if texts := list(texts):
            self._insert(len(self.lines), section, [f"[{section}]", *texts, ""])

    def replace(self, old: Sequence[Line], texts: Sequence[str]) -> None:
        """The old lines stay, as comments."""
        for line in old:
            line.comment_out()
        self._insert(self.lines.index(old[-1]) + 1, old[-1].section, texts)

    def set_option(self, section: str, keywords: Sequence[str], name: str, value: str) -> None:
        """`keywords` are how the words of its name begin."""
        rows = [row for row in self.rows(section) if row.says(*keywords)]
        for row in rows:
            row.put(len(name.split()), *value.split(), count=len(row.words))
        if not rows:
            self.add(section, [f" {name} {value}"])

    def _insert(self, place: int, section: str, texts: Sequence[str]) -> None:
        if texts and place and not self.lines[place - 1].end:
            self.lines[place - 1].end = self._newline
        self.lines[place:place] = [Line(text, self._newline, section) for text in texts]


def keyword_place(pump: Line, keyword: str) -> int | None:
    """Of HEAD, POWER, SPEED or PATTERN in a pump's row. Its value follows it."""
    return next((k for k in range(3, len(pump.words) - 1, 2) if pump.says(keyword, at=k)), None)


def curve_of(rows: Iterable[Line]) -> list[tuple[float, float]]:
    points = (row.numbers(1, 3) for row in rows)
    return [(point[0], point[1]) for point in points if len(point) == 2]


def curve_rows(name: str, points: Iterable[tuple[float, float]]) -> list[str]:
    return [f" {row_text(name, x, y)}" for x, y in points]


def pattern_rows(name: str, factors: Sequence[float]) -> list[str]:
    starts = range(0, len(factors), NUMBERS_IN_A_ROW)
    return [f" {row_text(name, *factors[k : k + NUMBERS_IN_A_ROW])}" for k in starts]
