"""Takes links out of a network file's rules."""

from __future__ import annotations

from collections.abc import Collection

from simulator_twin.network.inp_text import InpText, Line

CLAUSES = ("RULE", "THEN", "ELSE", "PRIORITY", "DISABLED")
Rule = dict[str, list[Line]]
"""Its lines, by clause. The premises are under RULE."""


def rules_of(inp: InpText) -> list[Rule]:
    rules: list[Rule] = []
    clause = "RULE"
    for row in inp.rows("RULES"):
        clause = next((each for each in CLAUSES if row.says(each)), clause)
        if row.says("RULE") or not rules:
            rules.append({each: [] for each in CLAUSES})
        rules[-1][clause].append(row)
    return rules


def drop_rule(rule: Rule) -> None:
    for rows in rule.values():
        for row in rows:
            row.comment_out()


def take_off_rules(inp: InpText, links: Collection[str]) -> None:
    """Each rule goes on working its other links. One that is left with none goes."""
    for rule in rules_of(inp):
        kept = {c: [row for row in rule[c] if row.word(2) not in links] for c in ("THEN", "ELSE")}
        if not any(kept.values()):
            drop_rule(rule)
            continue
        if not kept["THEN"]:  # a rule must have a THEN; this one changes nothing
            kept["THEN"] = rule["THEN"][:1]
            kept["THEN"][0].put(3, "STATUS", "IS", "ACTIVE", count=3)
        for clause, rows in kept.items():
            for row in rule[clause]:
                if row not in rows:
                    row.comment_out()
            if rows and not rows[0].says(clause):
                rows[0].put(0, clause)
