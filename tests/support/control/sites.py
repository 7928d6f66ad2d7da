"""Small sites, described by what each connector carries. A tag is named ELEMENT_MEASURE."""

import json
from dataclasses import dataclass, replace

from tests.support.basics import DATA

LOW_M = 2.0
PUMP = "speed flow speed_setpoint heartbeat"
VALVE = "valve_position valve_setpoint heartbeat"
HYDRANT = "hydrant_flow hydrant_setpoint hydrant_heartbeat"


@dataclass(frozen=True)
class Works:
    network: str
    connectors: dict
    """By connector and element: its measures. The element "" is the connector itself."""
    sections: str = ""
    pumps: str = "max_starts = 12"
    dispatch: str = ""

    def wired(self, connector, **elements):
        """With these elements' measures in place of those that they had, on any connector."""
        kept = {
            name: {
                element: measures for element, measures in own.items() if element not in elements
            }
            for name, own in self.connectors.items()
        }
        return replace(self, connectors=kept | {connector: kept.get(connector, {}) | elements})

    def text(self, mode, step_s, port=1):
        """The timeouts follow the clock's step. The in-process links never use the address."""
        tags, written, tanks = [], [], []
        for connector, elements in self.connectors.items():
            for element, measures in elements.items():
                for measure in measures.split():
                    name = f"{element or connector}_{measure}"
                    of = f', element = "{element}"' if element else ""
                    where = f'connector = "{connector}", address = "works/{name}"'
                    tags.append(f'{name} = {{ measure = "{measure}", {where}{of} }}')
                    if measure.endswith(("setpoint", "command", "heartbeat", "isolation")):
                        written.append(name)
                    if measure == "level":
                        tanks.append(f"tanks.{element}.min_level_m = {LOW_M}")
        lines = [
            f'network = "{(DATA / self.network).as_posix()}"',
            f"tariff.hourly = {[0.08] * 7 + [0.25] * 15 + [0.08] * 2}",
            'hydraulics = { demand_model = "wagner", required_pressure_m = 15 }',
            *tanks,
            f"[pumps]\nmin_run_minutes = 15\nmin_rest_minutes = 15\n{self.pumps}",
            self.sections,
            f'[dispatch]\nmode = "{mode}"\nwritable = {json.dumps(written)}\n{self.dispatch}',
            f"confirm_seconds = {4 * step_s}\nmax_data_age_seconds = {4 * step_s}",
            "[planning]\nevaluations = 12\nworkers = 1",
            f"[twin]\nevery_seconds = {step_s}",
            f"[plant]\nfallback_seconds = {2 * step_s}",
            *(f'[connectors.{name}]\nurl = "mqtt://127.0.0.1:{port}"' for name in self.connectors),
            "[tags]",
            *tags,
        ]
        return "\n".join(lines) + "\n"


HILL = Works("hill.inp", {"plc": {"lift": PUMP, "": "watchdog"}, "radio": {"hill": "level"}})
"""One pump and a wide tank. Its own rules start the pump below 2.8 m."""

STATION = Works(
    "sim_station.inp",
    {"plc": {"duty": PUMP, "standby": PUMP, "": "watchdog"}, "radio": {"hill": "level"}},
)
"""Two pumps and a narrow tank. Their own rules start them below 2.8 m and 2.2 m."""

TWO_ZONES = Works(
    "sim_booster.inp",
    {
        "plc": {"lift": PUMP, "low": "level", "": "watchdog"},
        "radio": {"booster": PUMP, "high": "level", "feed": f"{VALVE} isolation"},
    },
    '[response]\nvalves = ["feed"]',
)
"""`lift` fills `low`. `booster` fills `high`, as does `feed`, which opens itself below 2.4 m."""

DISTRICT = Works(
    "sim_district.inp",
    {
        "plc": {"lift": PUMP, "hill": "level", "": "watchdog"},
        "street": {
            "trunk": "status isolation",
            "ring": f"{VALVE} isolation",
            "gate": f"{VALVE} isolation",
            "north": HYDRANT,
        },
    },
    '[response]\nvalves = ["trunk", "ring", "gate"]\nhydrants = ["north"]\nhydrant_flow_lps = 4\n'
    "lookback_hours = 6\nhorizon_hours = 6",
)
"""A ring main with three valves that have latches, and a hydrant that flushes by itself."""

GAUGED_DISTRICT = replace(
    DISTRICT.wired("radio", **dict.fromkeys(("north", "south", "market", "farms"), "pressure")),
    sections='[response]\nvalves = ["trunk", "ring", "gate"]\n[leakage]\ncost_per_m3 = 0.5\n'
    '[shutdown]\npriority = ["farms"]',
)
"""The same with gauges and no hydrant. It is one metered district, which draws 14 L/s."""
