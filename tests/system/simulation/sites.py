"""Four small sites, and what the checker knows of them without asking the service."""

import json
import shutil
import tempfile
from dataclasses import dataclass, field
from functools import cache, cached_property
from pathlib import Path

from ops_service.planning.devices import Device
from ops_service.site.load import load_site
from tests.support.basics import DATA

LOW_LEVEL_M, NEARLY_FULL_M = 2.0, 5.6
MIN_RUN_S = MIN_REST_S = 900
MAX_STARTS = 5
RETRY_S = 300
RAMP_PER_MINUTE = 0.05
MAX_PLAN_AGE_S, APPROVAL_S = 150 * 60, 120 * 60
FEEDBACKS = ("speed", "status", "valve_position", "hydrant_flow")
SETPOINTS = ("speed_setpoint", "valve_setpoint", "hydrant_setpoint")


@dataclass(frozen=True)
class Timing:
    """A site's timeouts follow the time between ticks, so that each tick owes a heartbeat."""

    tick_s: int

    @property
    def confirm_s(self):
        return 3 * self.tick_s

    @property
    def max_age_s(self):
        return 3 * self.tick_s

    @property
    def settle_s(self):
        """The pause before a new plan, and ticks to make it, take its answer and act on it."""
        return RETRY_S + 3 * self.tick_s

    @property
    def twin_s(self):
        return max(2 * self.tick_s, 300)

    @property
    def fallback_s(self):
        return 6 * self.tick_s


@dataclass(frozen=True)
class Layout:
    name: str
    network: str
    tags: dict
    """Name to measure, element and connector."""
    feeders: dict
    """Tank to the pumps and valves that fill it."""
    values: dict
    """Device to the values other than 0 that orders and plans give it."""
    sections: str = ""
    planned_valves: tuple = ()
    hand_inlets: dict = field(default_factory=dict)
    """Hand-operated valve to the rotation zone behind it."""

    @cached_property
    def connectors(self):
        return sorted({connector for _, _, connector in self.tags.values()})

    @cached_property
    def pumps(self):
        return [device for device in self.values if device.kind == "pump"]

    @cached_property
    def valves(self):
        return [device for device in self.values if device.kind == "valve"]

    @cached_property
    def remote(self):
        return [device for device in self.values if self.setpoint(device)]

    @cached_property
    def read_tags(self):
        written = (*SETPOINTS, "isolation", "heartbeat", "hydrant_heartbeat")
        return [name for name, (measure, _, _) in self.tags.items() if measure not in written]

    @cached_property
    def written_tags(self):
        return [name for name in self.tags if name not in self.read_tags]

    @cached_property
    def _by_role(self):
        return {(measure, element): name for name, (measure, element, _) in self.tags.items()}

    def tag(self, element, *measures):
        for measure in measures:
            if name := self._by_role.get((measure, element)):
                return name
        return None

    def measure(self, tag):
        return self.tags[tag][0]

    def connector(self, tag):
        return self.tags[tag][2]

    def device(self, element):
        return next(device for device in self.values if device.id == element)

    def feedback(self, device):
        return self.tag(device.id, *FEEDBACKS)

    def setpoint(self, device):
        return self.tag(device.id, *SETPOINTS)

    def meter(self, device):
        return self.tag(device.id, "flow")

    def latch(self, device):
        return self.tag(device.id, "isolation")

    def heartbeat(self, device):
        return self.tag(device.id, "heartbeat", "hydrant_heartbeat") or self.tag(None, "heartbeat")

    def covered_by(self, heartbeat):
        return self._covered.get(heartbeat, ())

    @cached_property
    def _covered(self):
        beats = {device: self.heartbeat(device) for device in self.remote}
        return {tag: [d for d in beats if beats[d] == tag] for tag in beats.values()}

    def tanks_fed_by(self, device):
        return [tank for tank, feeders in self.feeders.items() if device.id in feeders]


def _tags(connector, **measures):
    """Each element's measures are separated by spaces. The element `plc` stands for none."""
    return {
        f"{connector if element == 'plc' else element}_{measure}": (
            measure,
            None if element == "plc" else element,
            connector,
        )
        for element, own in measures.items()
        for measure in own.split()
    }


STATION = Layout(
    "station",
    "sim_station.inp",
    _tags(
        "works",
        duty="speed speed_setpoint available flow",
        standby="status speed_setpoint available",
        plc="heartbeat watchdog",
    )
    | _tags("radio", hill="level"),
    {"hill": ("duty", "standby")},
    {Device("pump", "duty"): (1.0,), Device("pump", "standby"): (1.0,)},
)
PAIR = Layout(
    "pair",
    STATION.network,
    _tags(
        "works", duty="speed speed_setpoint heartbeat available flow", hill="level", plc="watchdog"
    )
    | _tags("radio", standby="status speed_setpoint heartbeat"),
    STATION.feeders,
    STATION.values,
)
BOOSTER = Layout(
    "booster",
    "sim_booster.inp",
    _tags("works", lift="speed speed_setpoint heartbeat available", low="level", plc="watchdog")
    | _tags(
        "radio",
        booster="status speed_setpoint heartbeat",
        high="level",
        feed="valve_position valve_setpoint heartbeat isolation",
    ),
    {"low": ("lift",), "high": ("booster", "feed")},
    {
        Device("pump", "lift"): (0.88, 0.94, 1.0),
        Device("pump", "booster"): (0.86, 0.89, 1.0),
        Device("valve", "feed"): (50.0, 100.0),
    },
    """
[pumps.each.lift]
speed_range = [0.85, 1.0]
[pumps.each.booster]
speed_range = [0.85, 1.0]
[response]
valves = ["feed"]
""",
)
DISTRICT = Layout(
    "district",
    "sim_district.inp",
    _tags(
        "works",
        lift="speed speed_setpoint heartbeat",
        hill="level",
        trunk="status isolation",
        plc="watchdog",
    )
    | _tags(
        "radio",
        ring="valve_position valve_setpoint heartbeat isolation",
        reducer="valve_position valve_setpoint heartbeat",
        north="hydrant_flow hydrant_setpoint hydrant_heartbeat",
    ),
    {"hill": ("lift",)},
    {
        Device("pump", "lift"): (1.0,),
        Device("valve", "trunk"): (100.0,),
        Device("valve", "ring"): (40.0, 100.0),
        Device("valve", "gate"): (100.0,),
        Device("valve", "branch"): (100.0,),
        Device("valve", "reducer"): (25.0, 30.0, 35.0),
        Device("hydrant", "north"): (4.0,),
    },
    """
[pressure]
valves = ["reducer"]
[rotation]
zones.farms = { nodes = ["farms"], inlets = ["branch"] }
[response]
valves = ["trunk", "ring", "gate"]
hydrants = ["north"]
hydrant_flow_lps = 4
pumps = ["lift"]
lookback_hours = 2
horizon_hours = 2
""",
    planned_valves=("reducer",),
    hand_inlets={"branch": "farms"},
)
LAYOUTS = {layout.name: layout for layout in (STATION, PAIR, BOOSTER, DISTRICT)}
REPORTS_CHANGES_ONLY = {"works": True, "radio": False}


def site_text(layout, timing, mode):
    """Nothing listens at the connectors' addresses, and nothing calls them."""
    tags = "\n".join(
        f'{name} = {{ measure = "{measure}", connector = "{connector}", address = "sim/{name}"'
        + (f', element = "{element}" }}' if element else " }")
        for name, (measure, element, connector) in layout.tags.items()
    )
    return f"""
network = "{layout.network}"
tariff.hourly = {[0.08] * 7 + [0.2] * 15 + [0.08] * 2}
hydraulics = {{ demand_model = "wagner", required_pressure_m = 15 }}
{"".join(f"tanks.{tank}.min_level_m = {LOW_LEVEL_M}{chr(10)}" for tank in layout.feeders)}
[pumps]
max_starts = {MAX_STARTS}
min_run_minutes = {MIN_RUN_S // 60}
min_rest_minutes = {MIN_REST_S // 60}
tanks_may_fill = true
{layout.sections}
[dispatch]
mode = "{mode}"
writable = {json.dumps(layout.written_tags)}
heartbeat_seconds = {timing.tick_s}
confirm_seconds = {timing.confirm_s}
max_data_age_seconds = {timing.max_age_s}
max_speed_change_per_minute = {RAMP_PER_MINUTE}
max_plan_age_minutes = {MAX_PLAN_AGE_S // 60}
approval_minutes = {APPROVAL_S // 60}
[planning]
evaluations = 6
workers = 1
drift_m = 1.0
[twin]
every_seconds = {timing.twin_s}
[plant]
fallback_seconds = {timing.fallback_s}
[connectors]
works.url = "mqtt://127.0.0.1:1883"
radio.url = "mqtt://127.0.0.1:1884"
[tags]
{tags}
"""


@cache
def site_of(name, tick_s, mode):
    with tempfile.TemporaryDirectory() as folder:
        shutil.copy(DATA / LAYOUTS[name].network, folder)
        path = Path(folder) / "site.toml"
        path.write_text(site_text(LAYOUTS[name], Timing(tick_s), mode), encoding="utf-8")
        return load_site(path)
