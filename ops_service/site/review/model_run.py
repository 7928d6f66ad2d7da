"""What would spoil a plan and shows in a day under the network's own rules."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

from ops_service.planning.margins import clock
from ops_service.planning.wording import counted
from ops_service.site.review.model_file import Places, Ways, worded
from ops_service.site.site import Site
from simulator_twin.hydraulics.simulation import examine
from simulator_twin.hydraulics.symptoms import Spell, Symptoms
from simulator_twin.network.data_faults import Finding
from simulator_twin.network.elements import DAY_S
from simulator_twin.network.inp_text import InpText
from simulator_twin.network.model import Model
from simulator_twin.network.toolkit import SolverError

# Chosen by judgement.
BRIEF_S = 900
"""A pump may run without flow, or off its efficiency curve, for this long in a day."""
SOLVER_MENDS = (
    ("Trials 500",),
    ("Trials 500", "HeadError 0.1"),
    ("Trials 500", "CheckFreq 10", "MaxCheck 100", "DampLimit 0.01"),
    ("Trials 500", "CheckFreq 10", "MaxCheck 100", "DampLimit 0.01", "HeadError 0.1"),
    ("Trials 500", "Accuracy 0.01"),
)
"""Lines of [OPTIONS] to try on a run that does not balance, in order."""

STARVING_MENDS = {
    "psv": "lower its setting, or raise the pressure before it",
    "prv": "raise its setting",
    "fcv": "raise its setting above their demand",
}


def run_warnings(site: Site) -> list[str]:
    """Raises SolverError, with a mend if one is found, where EPANET cannot finish the day."""
    places = Places(site.network)
    try:
        symptoms = examine(site.model, DAY_S)
    except SolverError as error:
        raise SolverError(f"{error}; {_solver_mend(site.model)}") from None
    return worded(
        site,
        [
            *_unbalanced(site.model, places, symptoms),
            *_cut_off(places, symptoms, Ways(site)),
            *_valves(places, symptoms),
            *_pumps(places, symptoms),
        ],
    )


def _when(spell: Spell) -> str:
    lasting = f"for {max(round(spell.seconds / 60), 1)} min in all, " * bool(spell.seconds)
    return f"{lasting}first at {clock(spell.first_s)}"


def _unbalanced(model: Model, places: Places, symptoms: Symptoms) -> Iterator[Finding]:
    if not (times_s := symptoms.unbalanced_s):
        return
    options = [line.number for line in places.inp.lines if line.section == "OPTIONS"]
    stalled = places.links(symptoms.stalled)
    yield Finding(
        options[0] if options else len(places.inp.lines),
        f"under the network's own rules the hydraulics do not balance in "
        f"{counted(len(times_s), 'step')}, first at {clock(times_s[0])}"
        + f", with no flow through {stalled}" * bool(stalled)
        + ", so levels and costs may be far out",
        _solver_mend(model),
    )


def _solver_mend(model: Model) -> str:
    """Runs the day again with each set of options, and names the first that balances."""
    for options in SOLVER_MENDS:
        inp = InpText(model.network.text)
        inp.add_section("OPTIONS", options)
        mended = replace(model, network=replace(model.network, text=str(inp)))
        try:
            if not examine(mended, DAY_S).unbalanced_s:
                return f"it balances with these in [OPTIONS]: {', '.join(options)}"
        except SolverError:
            continue
    return (
        "no solver option mends it; look at the pumps, valves and controls that switch then, and "
        "give any constant-power pump a head curve"
    )


def _cut_off(places: Places, symptoms: Symptoms, ways: Ways) -> Iterator[Finding]:
    """Leaves out those that no water can ever reach, which are named without a run."""
    network, groups = places.network, defaultdict(list)
    for node in sorted(symptoms.cut_off.keys() - {n for part in ways.unreached() for n in part}):
        groups[frozenset(symptoms.barriers[node])].append(node)
    for links, nodes in groups.items():
        ends = set(network.link_ends[list(links)].ravel().tolist())
        tanks = [tank.id for tank in network.tanks if tank.node in ends]
        spell = max((symptoms.cut_off[node] for node in nodes), key=lambda each: each.seconds)
        yield Finding(
            places.node(nodes[0]),
            f"the network's own rules cut off {places.consumers(nodes)} {_when(spell)}, so "
            "pressures and the cost that plans are compared with are wrong",
            f"have a control keep one of these open: {places.links(links)}"
            + f"; or keep tank {' or '.join(tanks[:5])} from running empty" * bool(tanks),
        )


def _valves(places: Places, symptoms: Symptoms) -> Iterator[Finding]:
    ids, kinds = places.network.link_ids, places.network.link_kinds
    for link, spell in symptoms.starving.items():
        yield Finding(
            places.link(link),
            f"valve {ids[link]} ({kinds[link].upper()}) cannot both hold its setting and supply "
            f"{places.consumers(symptoms.starved[link])}, {_when(spell)}, so no plan can keep the "
            "pressure there",
            STARVING_MENDS[kinds[link]],
        )
    # A sustaining valve is meant to stand open while the pressure is ample.
    if slack := [link for link in symptoms.never_holding if kinds[link] != "psv"]:
        yield Finding(
            places.link(slack[0]),
            f"the setting of {places.links(slack)} is never reached, so plans get less pressure "
            "or flow there than the file asks for",
            "check the setting and its units, or give the valve the status Open",
        )


def _pumps(places: Places, symptoms: Symptoms) -> Iterator[Finding]:
    network = places.network
    for pump in network.pumps:
        spell = symptoms.without_flow.get(pump.link, Spell())
        if spell.seconds > BRIEF_S:
            yield Finding(
                places.link(pump.link),
                f"under the network's own rules pump {pump.id} runs without flow {_when(spell)}, "
                "so their cost is too low and a plan may count on water that it cannot lift",
                "check its head curve against the lift, and that the way beyond it is open; or "
                "have a control stop it" + ", or give it a head curve" * (not pump.build[0]),
            )
        spell = symptoms.without_efficiency.get(pump.link, Spell())
        if spell.seconds > BRIEF_S and pump.best_efficiency > 0.01:
            yield Finding(
                places.link(pump.link),
                f"pump {pump.id} works where its efficiency curve is 0, {_when(spell)}, so its "
                "energy and cost are far too high",
                "extend the curve over the flows that the pump gives",
            )
