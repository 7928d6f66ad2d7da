"""A network file that runs a plan in plain EPANET."""

from __future__ import annotations

import tempfile
from pathlib import Path

from ops_service.planning.plan import Plan
from simulator_twin.hydraulics.model_edits import apply_model
from simulator_twin.network.model import Model
from simulator_twin.network.toolkit import EN, NetworkError, Project


def check_exportable(model: Model) -> None:
    if model.demand_model not in (None, "fixed", "wagner"):
        raise NetworkError(
            f"EPANET has no {model.demand_model} demand, so the plan cannot be exported"
        )


def plan_as_inp(plan: Plan, model: Model) -> str:
    """The site's model in litres per second, with the plan's actions as its only pump controls."""
    check_exportable(model)
    network, p = model.network, Project(model.network.text)
    apply_model(p, model)
    p.settimeparam(EN.DURATION, plan.horizon_s)
    if model.step_s:
        p.settimeparam(EN.HYDSTEP, model.step_s)
    orders = []
    for action in plan.actions:
        orders.append(
            (action.at_s, action.target, f"{action.value:g}" if action.value else "CLOSED")
        )
        if action.target in model.bypasses:
            orders.append(
                (action.at_s, model.bypasses[action.target], "CLOSED" if action.value else "OPEN")
            )
    taken = {name for _, name, _ in orders}
    for name in taken:
        if network.link_kinds[network.links[name]] == "pump":
            p.setlinkvalue(network.links[name] + 1, EN.LINKPATTERN, 0)
    with tempfile.TemporaryDirectory() as folder:
        p.saveinpfile(f"{folder}/plan.inp")
        saved = Path(folder, "plan.inp").read_text("utf-8", "replace")
    # EPANET cuts a time down to a whole second, so each is written a tenth of one late.
    controls = [
        f" LINK {_quoted(name)} {does} AT TIME {(at_s + 0.1) / 3600:.6f}"
        for at_s, name, does in orders
    ]
    lines: list[str] = []
    for title, body in _sections(saved):
        if title == "[CONTROLS]":
            body = [line for line in body if _word(line, 1) not in taken] + controls
        elif title == "[RULES]":
            body = _rules_without(body, taken)
        lines += [title, *body, ""]
    return "\n".join(lines)


def _quoted(name: str) -> str:
    return f'"{name}"' if " " in name else name


def _word(line: str, place: int) -> str:
    return "".join(line.split()[place : place + 1])


def _sections(text: str) -> list[tuple[str, list[str]]]:
    sections: list[tuple[str, list[str]]] = []
    for line in text.splitlines():
        if line.startswith("["):
            sections.append((line.strip(), []))
        elif line.strip() and sections:
            sections[-1][1].append(line)
    # Tools built on EPANET 2.2 do not know these additions, which say nothing unless used.
    sections = [
        (title, body)
        for title, body in sections
        if title != "[LEAKAGE]" or any(not line.startswith(";") for line in body)
    ]
    return [
        (title, [line for line in body if line.split() != ["BACKFLOW", "ALLOWED", "YES"]])
        for title, body in sections
    ]


def _rules_without(body: list[str], taken: set[str]) -> list[str]:
    """Each rule without its actions on these links; a rule left with none goes."""
    rules: list[dict[str, list[str]]] = []
    part = "IF"
    for line in body:
        word = _word(line, 0)
        if word == "RULE":
            rules.append({"IF": [], "THEN": [], "ELSE": [], "PRIORITY": []})
        part = {"RULE": "IF", "DISABLED": "PRIORITY"}.get(word, word if word in rules[-1] else part)
        rules[-1][part].append(line)
    lines = []
    for rule in rules:
        thens, elses = (
            [a.split(None, 1)[1] for a in rule[key] if _word(a, 2) not in taken]
            for key in ("THEN", "ELSE")
        )
        if elses and not thens:  # a rule must have a THEN; this one changes nothing
            thens = [f"LINK {_word(rule['THEN'][0], 2)} STATUS = ACTIVE"]
        if thens:
            lines += rule["IF"]
            for first, actions in (("THEN", thens), ("ELSE", elses)):
                lines += [f"{'AND' if k else first} {action}" for k, action in enumerate(actions)]
            lines += [*rule["PRIORITY"], ""]
    return lines
