"""The keys of a site file that describe the network and how to plan for it."""

from __future__ import annotations

from datetime import date
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from ops_service.planning.incident_terms import AlarmKind
from ops_service.site.schema.connectors import ConnectorKeys, Influx
from ops_service.site.schema.incidents import (
    AlarmKeys,
    Incident,
    Playbooks,
    Response,
    Webhook,
)
from ops_service.site.schema.keys import Keys, Name, NonNegative, Positive, Share, rising
from ops_service.site.schema.operating import SourceKeys, StationKeys
from ops_service.site.schema.pumps import Pumps
from ops_service.site.schema.service import (
    MAX_TAGS,
    Api,
    Dispatch,
    MapKeys,
    Planning,
    Plant,
    StoreKeys,
    TagKeys,
    Twin,
)
from ops_service.site.schema.tariff import TariffKeys
from ops_service.site.schema.valves import Pressure, Rotation, Valves
from simulator_twin.hydraulics.indices import Index

DemandModel = Literal[
    "fixed", "wagner", "shirzad", "germanopoulos", "gupta", "fujiwara", "tucciarelli", "tanyimboh"
]


class Hydraulics(Keys):
    step_minutes: Annotated[int, Field(ge=1, le=1440)] | None = None
    demand_model: DemandModel | None = None
    required_pressure_m: Annotated[float, Field(ge=0.1)] = 30.0


class LimitKeys(Keys):
    min_pressure_m: float = 0.0
    max_pressure_m: float | None = None
    node_min_pressure_m: dict[str, float] = {}


class TankKeys(Keys):
    min_level_m: NonNegative | None = None
    max_level_m: Positive | None = None
    reserve_m: NonNegative | None = None
    end_level_m: NonNegative | None = None
    may_empty: bool = False
    min_turnover_share: Annotated[float, Field(ge=0, le=10)] = 0.0
    area_factor: Annotated[float, Field(ge=0.2, le=5)] = 1.0


class Reliability(Keys):
    index: Index | None = None
    floor: Share | None = None
    age_hours: Annotated[tuple[NonNegative, Positive], AfterValidator(rising)] = (6.0, 10.0)


class Leakage(Keys):
    coefficient_lps_per_km: NonNegative = 0.0
    exponent: Annotated[float, Field(ge=0.3, le=2.5)] = 1.18
    cost_per_m3: NonNegative | None = None


class ShutdownKeys(Keys):
    valves_file: str | None = None
    valves_sheet: str | None = None
    priority: list[str] = []
    repair_hours: Annotated[float, Field(ge=0.25, le=72)] = 8.0


class FrictionGroup(Keys):
    pipes: list[str]
    factor: Annotated[float, Field(ge=0.05, le=20)]


class ForecastKeys(Keys):
    country: str | None = None
    holidays: list[date] = []
    weather_file: str | None = None
    weather_sheet: str | None = None


class SiteKeys(Keys):
    network: str
    network_encoding: str | None = None
    name: str | None = None
    timezone: str = "UTC"
    coordinate_system: Annotated[str, Field(max_length=2000)] | None = None
    hydraulics: Hydraulics = Hydraulics()
    limits: LimitKeys = LimitKeys()
    tanks: dict[str, TankKeys] = {}
    zones: dict[Name, list[str]] = {}
    tariff: TariffKeys = TariffKeys()
    pumps: Pumps = Pumps()
    sources: Annotated[dict[Name, SourceKeys], Field(max_length=200)] = {}
    stations: Annotated[dict[Name, StationKeys], Field(max_length=500)] = {}
    reliability: Reliability = Reliability()
    leakage: Leakage = Leakage()
    districts: dict[Name, str] = {}
    shutdown: ShutdownKeys = ShutdownKeys()
    friction: dict[str, FrictionGroup] = {}
    forecast: ForecastKeys = ForecastKeys()
    planning: Planning = Planning()
    twin: Twin = Twin()
    dispatch: Dispatch = Dispatch()
    connectors: dict[Name, ConnectorKeys] = {}
    tags: Annotated[dict[Name, TagKeys], Field(max_length=MAX_TAGS)] = {}
    influxdb: Influx | None = None
    store: StoreKeys = StoreKeys()
    api: Api = Api()
    map: MapKeys = MapKeys()
    plant: Plant = Plant()
    valves: Valves = Valves()
    pressure: Pressure | None = None
    rotation: Rotation | None = None
    response: Response | None = None
    incident: Incident | None = None
    playbooks: Playbooks = Playbooks()
    alarms: dict[AlarmKind, AlarmKeys] = {}
    webhooks: dict[Name, Webhook] = {}

    @property
    def priority_consumers(self) -> list[str]:
        names = [
            *(self.response.priority if self.response else ()),
            *(self.rotation.priority if self.rotation else ()),
        ]
        return list(dict.fromkeys(names))

    @property
    def operated_valves(self) -> list[str]:
        return list(dict.fromkeys([*self.isolating_valves, *self.pumps.valves]))

    @property
    def isolating_valves(self) -> list[str]:
        """The operated valves that may cut consumers off."""
        zones = self.rotation.zones.values() if self.rotation else ()
        names = [inlet for zone in zones for inlet in zone.inlets]
        names += self.pressure.valves if self.pressure else []
        names += self.response.valves if self.response else []
        return list(dict.fromkeys(names))
