"""The keys of a site file that only the running service reads."""

from __future__ import annotations

import re
from typing import Annotated, Literal, get_args

from pydantic import AfterValidator, Field

from ops_service.site.schema.connectors import Age, PayloadKeys
from ops_service.site.schema.keys import Keys, Name, NonNegative, Port, Positive, Share

MAX_TAGS = 50_000

Mode = Literal["advisory", "approve", "automatic"]
TagMeasure = Literal[
    "level", "pressure", "flow", "power", "speed", "status",
    "available", "auto", "fault", "watchdog", "other", "speed_setpoint", "run_command", "heartbeat",
    "valve_position", "valve_setpoint", "isolation", "water_available",
    "hydrant_flow", "hydrant_setpoint", "hydrant_heartbeat",
    "chlorine", "ph", "conductivity", "turbidity", "redox", "temperature", "toc", "quality",
    "contaminant", "trip",
]  # fmt: skip
WRITTEN = (
    "speed_setpoint", "run_command", "valve_setpoint", "hydrant_setpoint", "isolation",
    "heartbeat", "hydrant_heartbeat",
)  # fmt: skip
PERMISSIVES = ("available", "auto", "fault")
"""The contacts that say whether a pump may be commanded."""
CONTACTS = ("status", *PERMISSIVES, "trip")
"""These are on or off."""
QUALITY_MEASURES: tuple[str, ...] = get_args(TagMeasure)[get_args(TagMeasure).index("chlorine") :]


def _scheduler(address: str) -> str:
    parts = re.fullmatch(r"(?:tcp|tls)://(?:[\w.-]+|\[[0-9A-Fa-f:.]+\]):([0-9]{1,5})", address)
    if parts is None or not 0 < int(parts[1]) < 2**16:
        raise ValueError("give the scheduler's address as tcp://HOST:PORT or tls://HOST:PORT")
    return address


class Planning(Keys):
    seconds: Annotated[float, Field(gt=0, le=1800)] | None = None
    evaluations: Annotated[int, Field(ge=1)] | None = None
    workers: Annotated[int, Field(ge=1, le=64)] = 2
    cluster: Annotated[str, AfterValidator(_scheduler)] | None = None
    horizon_hours: Annotated[int, Field(ge=24, le=72)] = 24
    drift_m: Positive = 0.3
    retry_minutes: Positive = 5.0
    reserve_share: Annotated[float, Field(ge=0, le=0.45)] = 0.1
    outage_hours: Annotated[float, Field(ge=0, le=72)] = 24.0
    pressure_margin_m: NonNegative = 0.5
    steadiness: NonNegative = 0.1


class Twin(Keys):
    every_seconds: Annotated[float, Field(gt=0, le=3600)] = 60.0
    max_level_spread_share: Annotated[float, Field(gt=0, le=1)] = 0.08
    min_burst_lps: NonNegative = 1.0
    learn: bool = True
    find_leaks: bool = True


class Dispatch(Keys):
    mode: Mode = "advisory"
    writable: list[str] = []
    max_plan_age_minutes: Annotated[float, Field(gt=0, le=1440)] = 150.0
    max_data_age_seconds: Age = 300.0
    max_speed_change_per_minute: Positive = 0.2
    confirm_seconds: Annotated[float, Field(gt=0, le=3600)] = 60.0
    approval_minutes: Annotated[float, Field(gt=0, le=1440)] = 120.0
    crew_notice_minutes: Annotated[float, Field(ge=0, le=240)] = 30.0
    heartbeat_seconds: Annotated[float, Field(gt=0, le=3600)] = 10.0


class TagKeys(PayloadKeys):
    measure: TagMeasure
    element: str | None = None
    connector: str | None = None
    address: str | None = None
    item: Name | None = None
    index: Annotated[int, Field(ge=0, le=65_535)] | None = None
    bit: Annotated[int, Field(ge=0, le=31)] | None = None
    inverted: bool = False
    max_age_seconds: Age | None = None
    unit: str | None = None
    full_speed: Positive | None = None
    scale: float = 1.0
    offset: float = 0.0
    noise: NonNegative | None = None
    min: float | None = None
    max: float | None = None
    max_change_per_minute: Positive | None = None
    alarm_below: float | None = None
    alarm_above: float | None = None

    @property
    def is_written(self) -> bool:
        return self.measure in WRITTEN


class StoreKeys(Keys):
    folder: str = "waterops-data"
    max_megabytes: Annotated[float, Field(ge=10)] | None = None
    keep_days: Annotated[float, Field(ge=1, le=36_500)] = 60.0


class Api(Keys):
    host: str = "127.0.0.1"
    port: Port = 8080
    hosts: list[str] = []
    certificate: str | None = None
    private_key: str | None = None
    session_hours: Annotated[float, Field(gt=0, le=8784)] = 12.0
    units: Literal["metric", "us"] | None = None


def _tile_address(address: str) -> str:
    if not re.fullmatch(r"https?://[A-Za-z0-9.-]+(:[0-9]{1,5})?/\S*", address):
        raise ValueError("give an address such as https://tiles.example.org/{z}/{x}/{y}.png")
    if set(re.findall(r"\{(.*?)\}", address)) != {"z", "x", "y"}:
        raise ValueError("the address needs {z}, {x} and {y}, and can have no other placeholder")
    return address


class MapKeys(Keys):
    tiles: Annotated[str, Field(max_length=2000), AfterValidator(_tile_address)] | None = None
    attribution: Annotated[str, Field(max_length=300)] = ""
    max_zoom: Annotated[int, Field(ge=0, le=24)] = 19

    @property
    def origin(self) -> str:
        return "/".join((self.tiles or "").split("/")[:3])


class Plant(Keys):
    seed: Annotated[int, Field(ge=0)] = 0
    demand_error: Share = 0.05
    roughness_error: Share = 0.1
    scan_seconds: Annotated[float, Field(gt=0, le=3600)] = 2.0
    fallback_seconds: Positive = 60.0
