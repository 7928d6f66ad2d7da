"""Makes a failing history as short and as plain as it can be while it still breaks its rule."""

import math
from dataclasses import replace

from tests.system.simulation.runner import run

PLAINER = {
    "accounts": False,
    "mode": "automatic",
    "planner": "sensible",
    "level_m": 3.2,
    "tick_s": 300,
}
PLAINER_EVENT = {
    "who": "person",
    "starts_in_minutes": 0,
    "killed": False,
    "reboot": False,
    "down_minutes": 0,
    "clock_step_minutes": 0,
    "file_mode": None,
    "field_follows": True,
}
TRACE_LINES = 14


def shrink(outcome, ignore=(), most_runs=150):
    rule, runs = outcome.breaks[0].rule, 0

    def attempt(history):
        nonlocal outcome, runs
        if history == outcome.history or runs >= most_runs:
            return False
        runs += 1
        tried = run(history, ignore)
        if fails := bool(tried.breaks) and tried.breaks[0].rule == rule:
            outcome = tried
        return fails

    def cut_short():
        minute, history = math.ceil(outcome.breaks[0].minute), outcome.history
        events = tuple(event for event in history.events if event.minute <= minute)
        attempt(replace(history, minutes=min(minute, history.minutes), events=events))

    cut_short()
    size = max(len(outcome.history.events) // 2, 1)
    while size:
        at, has_shrunk = 0, False
        while at < len(events := outcome.history.events):
            if attempt(replace(outcome.history, events=events[:at] + events[at + size :])):
                has_shrunk = True
            else:
                at += size
        size = size // 2 if size > 1 else int(has_shrunk)
    for name, plain in PLAINER.items():
        attempt(replace(outcome.history, **{name: plain}))
    for k in range(len(outcome.history.events)):
        for name, plain in PLAINER_EVENT.items():
            if hasattr((events := outcome.history.events)[k], name):
                plainer = replace(events[k], **{name: plain})
                attempt(replace(outcome.history, events=(*events[:k], plainer, *events[k + 1 :])))
    cut_short()
    return outcome


def report(outcome, lines=TRACE_LINES):
    """The break, what led up to it, and the history to give to `runner.run`."""
    writes = [
        (
            w.at_s / 60,
            f"{w.tag} = {w.value:g}"
            + " (lost)" * (not w.arrived)
            + " (failed)" * (not w.acknowledged),
        )
        for w in outcome.writes
        if not w.tag.endswith("heartbeat")
    ]
    trace = sorted([*outcome.trace, *writes], key=lambda line: line[0])[-lines:]
    story = [f"  {minute:5g}  {text[:200]}" for minute, text in trace]
    return "\n".join([*map(str, outcome.breaks[:3]), *story, str(outcome.history)])
