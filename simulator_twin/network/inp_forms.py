"""Rewrites the forms of a network file that EPANET 2.3 refuses or misreads. No line moves."""

from __future__ import annotations

from collections.abc import Iterable

from simulator_twin.network.inp_text import ID_SECTIONS, MAX_ID_BYTES, InpText, curve_rows

MAX_LINE_BYTES = 1022
"""EPANET takes the rest of a longer line for a new one."""


def for_the_toolkit(text: str) -> tuple[str, dict[str, str]]:
    """The text to give the toolkit as UTF-8, and the file's ids by their stand-ins in it."""
    inp = InpText(text.replace("\r\n", "\n").replace("\r", "\n"))
    renew_pumps(inp)
    cut_long_comments(inp, "utf-8")
    stand_ins: dict[str, str] = {}
    if '"' in text or not text.isascii():
        names = (row.words[0] for row in inp.rows(*ID_SECTIONS))
        awkward = (name for name in names if " " in name or not fits(name, "utf-8"))
        stand_ins = rename(inp, (name for name in awkward if len(name) <= MAX_ID_BYTES), "utf-8")
        mend_quotes(inp)
    return str(inp), {new: old for old, new in stand_ins.items()}


def with_plain_spaces(text: str) -> str:
    """Rows pasted from a web page may have no-break spaces between their words."""
    if "\xa0" not in text:
        return text
    inp = InpText(text)
    for line in inp.lines:
        data, mark, comment = line.text.partition(";")
        if line.section != "TITLE":
            line.rewrite(data.replace("\xa0", " ") + mark + comment)
    return str(inp)


def fits(name: str, encoding: str) -> bool:
    return len(name.encode(encoding)) <= MAX_ID_BYTES


def rename(inp: InpText, names: Iterable[str], encoding: str) -> dict[str, str]:
    """Gives these ids plain, short ones wherever they appear, and returns the new by the old."""
    new = {name: inp.new_id(name, encoding) for name in dict.fromkeys(names)}
    for row in inp.rows_with_ids() if new else ():
        for place, word in enumerate(row.words):
            if word in new:
                row.put(place, new[word])
    return new


def renew_pumps(inp: InpText) -> None:
    """EPANET 1 gave a pump as bare numbers, which 2.2 still reads and 2.3 does not."""
    curves = []
    for row in inp.rows("PUMPS"):
        match row.numbers(3):
            case [_]:
                row.put(3, "POWER", row.words[3])
                continue
            case [head, flow]:
                points = [(flow, head)]
            case [shutoff, head, flow, last_head, last_flow, *_]:
                points = [(0.0, shutoff), (flow, head), (last_flow, last_head)]
            case _:
                continue
        name = inp.new_id(f"head-{row.words[0]}")
        row.put(3, "HEAD", name, count=len(row.words))
        curves += curve_rows(name, points)
    inp.add_section("CURVES", curves)


def cut_long_comments(inp: InpText, encoding: str) -> None:
    for line in inp.lines:
        if len(line.text) > MAX_LINE_BYTES // 4:
            kept = line.text.encode(encoding)[:MAX_LINE_BYTES].decode(encoding, "ignore")
            if ";" in kept or line.section == "TITLE":
                line.rewrite(kept)


def mend_quotes(inp: InpText) -> None:
    """EPANET miscounts the length of a row with quotes, and reads on past its end into whatever
    it read before. Blanks in a comment give it nothing to find there.
    """
    for row in inp.rows_with_ids() if any('"' in line.text for line in inp.lines) else ():
        data, _, comment = row.text.partition(";")
        if '"' in data and row.section not in ("LABELS", "BACKDROP"):
            blanks = " " * sum(len(word.encode()) + 2 for word in row.words if " " in word)
            if not (data.endswith(" " * 4) and comment.startswith(blanks)):
                row.rewrite(f"{data}    ;{blanks}{comment or ';'}")
