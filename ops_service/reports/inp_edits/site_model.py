"""Writes the site's changes to the model into a network file, in that file's units."""

from __future__ import annotations

import math

from simulator_twin.hydraulics.model_edits import EXTRA_TRIALS, apply_model, efficiency_points
from simulator_twin.network.elements import HOUR_S
from simulator_twin.network.inp_text import InpText, curve_of, curve_rows, keyword_place, row_text
from simulator_twin.network.model import Model
from simulator_twin.network.toolkit import EN, Project


class FileValues:
    """The model as the toolkit holds it, in the file's units."""

    def __init__(self, model: Model) -> None:
        p = self.project = Project(model.network.text)
        self.extra_trials = int(p.getoption(EN.UNBALANCED))
        apply_model(p, model)
        metres = p.getdemandmodel()[2]
        p.use_file_units()
        self.per_metre: float = p.getdemandmodel()[2] / metres
        """A metre of pressure."""


def write_model(inp: InpText, model: Model, values: FileValues) -> None:
    p, network = values.project, model.network
    if values.extra_trials != EXTRA_TRIALS:
        inp.set_option("OPTIONS", ["UNBA"], "Unbalanced", f"Continue {EXTRA_TRIALS}")
    if model.demand_model == "wagner":
        required = row_text(model.required_pressure_m * values.per_metre)
        inp.set_option("OPTIONS", ["DEMA", "MODEL"], "Demand Model", "PDA")
        inp.set_option("OPTIONS", ["MINI"], "Minimum Pressure", "0")
        inp.set_option("OPTIONS", ["REQ"], "Required Pressure", required)
        inp.set_option("OPTIONS", ["PRES", "EXP"], "Pressure Exponent", "0.5")
    elif model.demand_model == "fixed":
        for row in inp.rows("OPTIONS"):
            if row.says("DEMA", "MODEL"):
                row.put(2, "DDA")
    for row in inp.rows("PIPES") if model.resistance_factors else ():
        if row.words[0] in model.resistance_factors:
            row.put(5, p.getlinkvalue(network.links[row.words[0]] + 1, EN.ROUGHNESS))
    statuses: dict[str, str | float] = dict.fromkeys(network.shut_pipes, "Closed")
    for valve in network.reset_valves:
        statuses[valve] = float(network.initial_positions[network.links[valve]]) * values.per_metre
    inp.add_section("STATUS", [f" {row_text(*each)}" for each in statuses.items()])
    _scale_pumps(inp, model)
    _scale_efficiencies(inp, model)
    _scale_tanks(inp, model)
    if model.leak_lps_per_km:
        _write_leakage(inp, model, p)


def _scale_pumps(inp: InpText, model: Model) -> None:
    curves = inp.by_id("CURVES")
    for row in inp.rows("PUMPS"):
        pump = row.words[0]
        flow, head = model.curve_factors(pump)
        if (flow, head) == (1, 1):
            continue
        if place := keyword_place(row, "HEAD"):
            points = [(q * flow, h * head) for q, h in curve_of(curves[row.words[place + 1]])]
            name = inp.new_id(f"worn-{pump}")
            inp.add("CURVES", [f";PUMP: {pump}, worn", *curve_rows(name, points)])
            row.put(place + 1, name)
        elif place := keyword_place(row, "POWER"):
            row.put(place + 1, float(row.words[place + 1]) * flow * head)


def _scale_efficiencies(inp: InpText, model: Model) -> None:
    network = model.network
    for pump in network.pumps:
        if (factor := model.efficiency_factors.get(pump.id, 1)) == 1:
            continue
        points = [(q / network.file_flow_lps, e) for q, e in efficiency_points(pump, factor)]
        name = inp.new_id(f"efficiency-{pump.id}")
        inp.add("CURVES", [f";EFFICIENCY: {pump.id}", *curve_rows(name, points)])
        for row in inp.rows("ENERGY"):
            if row.says("PUMP") and row.word(1) == pump.id and row.says("EFFI", at=2):
                row.comment_out()
        inp.add("ENERGY", [f" {row_text('Pump', pump.id, 'Efficiency', name)}"])


def _scale_tanks(inp: InpText, model: Model) -> None:
    curves, rows = inp.by_id("CURVES"), inp.by_id("TANKS")
    for tank in model.network.tanks:
        if (factor := tank.area_factor) == 1:
            continue
        row = rows[tank.id][0]
        row.put(5, float(row.words[5]) * math.sqrt(factor))
        if row.word(6):
            row.put(6, float(row.words[6]) * factor)
        if row.word(7) in curves:
            points = [(level, volume * factor) for level, volume in curve_of(curves[row.words[7]])]
            name = inp.new_id(f"volume-{tank.id}")
            inp.add("CURVES", [f";VOLUME: {tank.id}", *curve_rows(name, points)])
            row.put(7, name)


def _write_leakage(inp: InpText, model: Model, p: Project) -> None:
    network, own, added = model.network, inp.by_id("EMITTERS"), []
    inp.set_option(
        "OPTIONS", ["EMIT", "EXP"], "Emitter Exponent", row_text(p.getoption(EN.EMITEXPON))
    )
    for node in network.junctions.tolist():
        name, coefficient = network.node_ids[node], p.getnodevalue(node + 1, EN.EMITTER)
        if name in own:
            own[name][-1].put(1, coefficient)
        elif coefficient:
            added.append(f" {row_text(name, coefficient)}")
    inp.add("EMITTERS", added)


def write_times(
    inp: InpText, model: Model, values: FileValues, horizon_s: int, pattern_step_s: int
) -> None:
    """Has EPANET end its steps where the plan's simulation did."""
    times = model.network.times

    def put(name: str, seconds: int) -> None:
        keywords = [word[:4].upper() for word in name.split()]
        keywords = keywords if name.startswith(("Pattern", "Report")) else keywords[:1]
        inp.set_option("TIMES", keywords, name, clock_text(seconds))

    if horizon_s != times.duration_s:
        put("Duration", horizon_s)
    if pattern_step_s != times.pattern_step_s:
        put("Pattern Timestep", pattern_step_s)
    if (step_s := min(model.step_s or times.step_s, pattern_step_s)) != times.step_s:
        put("Hydraulic Timestep", step_s)
        if inp.rows("RULES"):  # or it would follow the new step
            put("Rule Timestep", values.project.gettimeparam(EN.RULESTEP))
    # EPANET misses the changes of a pattern that starts late, unless a report falls on them.
    report_s = math.gcd(times.report_step_s, pattern_step_s, times.pattern_start_s)
    if times.pattern_start_s and report_s != times.report_step_s:
        put("Report Timestep", report_s)


def clock_text(seconds: int) -> str:
    hours, rest = divmod(seconds, HOUR_S)
    return f"{hours}:{rest // 60:02d}" + f":{rest % 60:02d}" * bool(rest % 60)
