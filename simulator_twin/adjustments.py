"""Edits an open project so that it matches a Model."""

from __future__ import annotations

from collections.abc import Collection

from simulator_twin.arrays import Floats
from simulator_twin.inp import base_demands, pattern_values
from simulator_twin.model import Model
from simulator_twin.network import Network
from simulator_twin.toolkit import EN, Project, raw


def apply_model(p: Project, model: Model) -> None:
    network = model.network
    p.setoption(EN.UNBALANCED, 10)  # go on past a step that does not balance
    if model.demand_model == "wagner":
        p.setdemandmodel(EN.PDA, 0, model.required_pressure_m, 0.5)
    elif model.demand_model is not None:
        p.setdemandmodel(EN.DDA, 0, 20, 0.5)
    # Friction loss goes as C^-1.852, roughly as the fifth root of the wall's roughness, or as n^2.
    exponent = {EN.HW: -1 / 1.852, EN.DW: 5, EN.CM: 0.5}[int(p.getoption(EN.HEADLOSSFORM))]
    for pipe, factor in model.resistance_factors.items():
        index = network.links[pipe] + 1
        p.setlinkvalue(index, EN.ROUGHNESS, p.getlinkvalue(index, EN.ROUGHNESS) * factor**exponent)
    for junction, factor in model.demand_factors.items():
        index = network.nodes[junction] + 1
        for k, base in enumerate(base_demands(p, index), 1):
            p.setbasedemand(index, k, base * factor)


def extend_tanks(p: Project, network: Network, tall: Collection[str]) -> list[float]:
    """Makes tanks deeper, and those named taller, and returns how far each floor was lowered.

    A search then sees how far a bad schedule overdraws a tank, where the real tank would
    only cut off its consumers. Within the real limits nothing changes.
    """
    depths = {}
    for tank in network.tanks:
        index, depth = tank.node + 1, 2 * max(tank.range_m, 0.5)
        depths[index] = depth
        top = tank.max_level_m + (depth if tank.id in tall else 0)
        curve = ""
        if p.getnodevalue(index, EN.VOLCURVE):
            curve = f"waterops-tank-{index}"
            levels, volumes = tank.curve_levels_m, tank.curve_volumes_m3
            below, above = (depth + levels[0]) * tank.area_m2(levels[0]), tank.area_m2(levels[-1])
            xs = [0, *(h + depth for h in levels), levels[-1] + 2 * depth + 1]
            ys = [0, *(v + below for v in volumes), volumes[-1] + below + (depth + 1) * above]
            p.addcurve(curve)
            for k, (x, y) in enumerate(zip(xs, ys, strict=True), 1):
                p.setcurvevalue(p.getcurveindex(curve), k, x, y)
        diameter = p.getnodevalue(index, EN.TANKDIAM)
        bottom = network.elevations_m[tank.node] - depth
        p.settankdata(
            index, bottom, tank.initial_level_m + depth, 0, top + depth, diameter, 0, curve
        )
    for rule in range(1, p.getcount(EN.RULECOUNT) + 1):
        for k in range(1, p.getrule(rule)[0] + 1):
            _, subject, index, variable, _, _, value = p.getpremise(rule, k)
            if subject == EN.R_NODE and index in depths and variable in (EN.R_LEVEL, EN.R_PRESSURE):
                p.setpremisevalue(rule, k, value + depths[index])
    return list(depths.values())


class ZonePatterns:
    """Gives each zone its own copy of the demand patterns, so one call scales a zone."""

    def __init__(self, p: Project, model: Model) -> None:
        self._handle, self._times = p.handle, model.network.times
        zone_of = {node: z for z, nodes in enumerate(model.zones.values()) for node in nodes}
        self._copies: dict[tuple[int, int], tuple[int, list[float]]] = {}
        default = int(p.getoption(EN.DEMANDPATTERN))
        for node in model.network.consumers.tolist():
            if (zone := zone_of.get(model.network.node_ids[node])) is None:
                continue
            for k in range(1, p.getnumdemands(node + 1) + 1):
                key = (zone, p.getdemandpattern(node + 1, k) or default)
                if key not in self._copies:
                    name, values = f"waterops-{len(self._copies)}", pattern_values(p, key[1])
                    p.addpattern(name)
                    p.setpattern(p.getpatternindex(name), values, len(values))
                    self._copies[key] = (p.getpatternindex(name), values)
                p.setdemandpattern(node + 1, k, self._copies[key][0])

    def scale(self, file_time_s: int, scales: Floats) -> None:
        """Scales the pattern period that holds the given time."""
        period = (file_time_s + self._times.pattern_start_s) // self._times.pattern_step_s
        for (zone, _), (index, values) in self._copies.items():
            k = period % len(values)
            raw.EN_setpatternvalue(self._handle, index, k + 1, values[k] * scales[zone])
