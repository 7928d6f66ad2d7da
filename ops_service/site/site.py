"""A checked site, and the model, limits, tariff and tags that its keys amount to."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Container, Iterable
from dataclasses import dataclass, replace
from datetime import UTC, datetime, tzinfo
from functools import cached_property
from pathlib import Path

import numpy as np

from ops_service.planning.costs.tariff import PricePeriod, Tariff
from ops_service.planning.limits import Limits
from ops_service.planning.pumps.problem import PumpRules
from ops_service.planning.rotation.grouping import never_cut
from ops_service.site.schema.pumps import PumpKeys
from ops_service.site.schema.site_file import SiteKeys, TankKeys
from ops_service.site.schema.valves import ValveKeys
from ops_service.site.tags import Tag
from ops_service.site.wiring import Wiring
from simulator_twin.arrays import Flags, Ints
from simulator_twin.estimation.sensors import POSITIONS, Sensor
from simulator_twin.network.elements import Network
from simulator_twin.network.graph.feeders import Feeders, find_feeders
from simulator_twin.network.graph.topology import find_zones, idle_tanks
from simulator_twin.network.model import Action, Model, SupplyZone
from simulator_twin.network.running_positions import usual_open_position

MOST_TWIN_SENSORS = 400


def beside(site_file: Path, name: str) -> Path:
    return site_file.parent / Path(name.replace("\\", "/")).expanduser()


@dataclass(frozen=True, eq=False)
class Site:
    path: Path
    keys: SiteKeys
    network: Network
    zone: tzinfo
    price_series: tuple[PricePeriod, ...] = ()
    learned: Model | None = None
    """It takes the place of the model that the keys amount to."""

    def with_model(self, model: Model) -> Site:
        return replace(self, network=model.network, learned=model)

    @property
    def name(self) -> str:
        return self.keys.name or Path(self.keys.network).stem or "network"

    def in_utc(self, moment: datetime) -> datetime:
        """A time without an offset is the site's local time."""
        return (moment if moment.tzinfo else moment.replace(tzinfo=self.zone)).astimezone(UTC)

    def pump_keys(self, pump: str) -> PumpKeys:
        return self.keys.pumps.each.get(pump, PumpKeys())

    def valve_keys(self, valve: str) -> ValveKeys:
        return self.keys.valves.each.get(valve, ValveKeys())

    @cached_property
    def tank_keys(self) -> list[TankKeys]:
        return [self.keys.tanks.get(tank.id, TankKeys()) for tank in self.network.tanks]

    @cached_property
    def model(self) -> Model:
        if self.learned is not None:
            return self.learned
        keys, network = self.keys, self.network
        zones = dict(keys.zones) or find_zones(network)
        placed = {node for nodes in zones.values() for node in nodes}
        if rest := [
            network.node_ids[k] for k in network.consumers if network.node_ids[k] not in placed
        ]:
            zones["other"] = [*zones.get("other", ()), *rest]
        step, pumps = keys.hydraulics.step_minutes, keys.pumps.each.items()
        inflow = self._household_inflow()
        return Model(
            network,
            step_s=step and 60 * step,
            demand_model=keys.hydraulics.demand_model or ("wagner" if inflow else None),
            required_pressure_m=keys.hydraulics.required_pressure_m,
            bypasses=keys.pumps.bypasses,
            zones=zones,
            resistance_factors={pipe: g.factor for g in keys.friction.values() for pipe in g.pipes},
            pump_wear={pump: own.wear for pump, own in pumps if own.wear},
            flow_factors={pump: own.flow_factor for pump, own in pumps if own.flow_factor != 1},
            efficiency_factors={
                pump: own.efficiency_factor for pump, own in pumps if own.efficiency_factor != 1
            },
            leak_lps_per_km=keys.leakage.coefficient_lps_per_km,
            leak_exponent=keys.leakage.exponent,
            supply_zones=self._supply_zones(),
            isolators=keys.isolating_valves if keys.response or keys.connectors else (),
            hydrants=keys.response.hydrants if keys.response else (),
            household_hours=keys.rotation.household_storage_hours if keys.rotation else 0.0,
            household_refill=keys.rotation.household_refill if keys.rotation else 1.0,
            household_inflow=inflow,
        )

    def _household_inflow(self) -> float | None:
        """None where tanks refill at a fixed rate, as the site file may ask in two ways."""
        keys = self.keys.rotation
        if keys is None or not keys.household_storage_hours:
            return None
        is_fixed = self.keys.hydraulics.demand_model == "fixed"
        return (
            None
            if is_fixed or "household_refill" in keys.model_fields_set
            else keys.household_inflow
        )

    @cached_property
    def never_cut_zones(self) -> list[str]:
        """The rotation's zones that hold or feed a priority consumer."""
        kept = never_cut(self.model, self.keys.rotation.priority if self.keys.rotation else ())
        return [
            zone for zone, is_kept in zip(self.model.supply_zones, kept, strict=True) if is_kept
        ]

    def _supply_zones(self) -> dict[str, SupplyZone]:
        keys, network = self.keys.rotation, self.network
        if keys is None:
            return {}
        alone = (network.node_ids[node] for node in network.consumers)
        return {
            name: SupplyZone(tuple(zone.nodes), tuple(zone.inlets))
            for name, zone in keys.zones.items()
        } or {name: SupplyZone((name,)) for name in alone}

    @cached_property
    def idle_tanks(self) -> Flags:
        """By tank: nothing can move its level, so it is held to no limit."""
        return idle_tanks(self.network, self.keys.operated_valves)

    @cached_property
    def limits(self) -> Limits:
        keys, network = self.keys.limits, self.network
        pairs = list(zip(network.tanks, self.tank_keys, strict=True))
        highs = np.array(
            [min(own.max_level_m or math.inf, tank.max_level_m) for tank, own in pairs]
        )
        at_the_top = highs >= np.array([tank.max_level_m - 0.006 for tank in network.tanks])
        consumers = (network.node_ids[node] for node in network.consumers)
        return Limits(
            low_levels_m=np.array(
                [
                    max(own.min_level_m or 0, tank.min_level_m) + (own.reserve_m or 0)
                    for tank, own in pairs
                ]
            ),
            high_levels_m=np.where(at_the_top, [tank.max_level_m for tank in network.tanks], highs),
            may_fill=at_the_top & self.keys.pumps.tanks_may_fill | self.idle_tanks,
            may_empty=np.array([own.may_empty for own in self.tank_keys], dtype=bool)
            | self.idle_tanks,
            min_pressures_m=np.array(
                [keys.node_min_pressure_m.get(c, keys.min_pressure_m) for c in consumers]
            ),
            max_pressure_m=math.inf if keys.max_pressure_m is None else keys.max_pressure_m,
            reserves_m=np.zeros(len(pairs)),
            headrooms_m=np.zeros(len(pairs)),
            pressure_margins_m=np.zeros(len(network.consumers)),
            site_reserves_m=np.array([own.reserve_m or 0.0 for own in self.tank_keys]),
        )

    @cached_property
    def tariff(self) -> Tariff:
        keys = self.keys.tariff
        charge = keys.peak_charge_per_kw
        if charge is None:  # the file's own belongs with the file's prices
            charge = 0.0 if keys.has_prices else self.network.peak_charge_per_kw
        return Tariff(
            self.zone,
            tuple(keys.hourly) if keys.hourly else None,
            {pump: tuple(own.hourly) for pump, own in self.keys.pumps.each.items() if own.hourly},
            self.price_series,
            keys.surcharge_per_kwh,
            charge,
        )

    @cached_property
    def pump_rules(self) -> dict[str, PumpRules]:
        """Of the pumps to schedule."""
        shared, rules = self.keys.pumps, {}
        for pump in self.network.pumps:
            own = self.pump_keys(pump.id)
            if not own.own_rules:
                starts, run, rest = (
                    getattr(shared, key) if getattr(own, key) is None else getattr(own, key)
                    for key in ("max_starts", "min_run_minutes", "min_rest_minutes")
                )
                slowest, fastest = own.speed_range or shared.speed_range
                rules[pump.id] = PumpRules(
                    pump.id, slowest, fastest, starts, 60 * run, 60 * rest, hours_run=own.hours_run
                )
        return rules

    @cached_property
    def valve_rules(self) -> dict[str, PumpRules]:
        """Of the valves to schedule with the pumps."""
        shared, rules = self.keys.pumps, {}
        for valve in shared.valves:
            most = self.valve_keys(valve).max_openings
            rules[valve] = PumpRules(
                valve,
                max_starts=shared.max_starts if most is None else most,
                min_run_s=60 * shared.min_run_minutes,
                min_rest_s=60 * shared.min_rest_minutes,
                open_position=usual_open_position(self.network, valve),
            )
        return rules

    @cached_property
    def tags(self) -> dict[str, Tag]:
        return {name: Tag.of(name, keys, self.network) for name, keys in self.keys.tags.items()}

    @cached_property
    def sensors(self) -> list[Sensor]:
        return [sensor for tag in self.tags.values() if (sensor := tag.sensor())]

    @cached_property
    def twin_sensors(self) -> list[Sensor]:
        """The filter's work grows as the cube of their number. Any others are only recorded."""
        ranks = {"level": 1, "flow": 2, "power": 4}
        seen: Counter[object] = Counter()

        def rank(sensor: Sensor) -> tuple[int, int]:
            seen[sensor.measure, sensor.element] += 1
            return seen[sensor.measure, sensor.element], ranks.get(sensor.measure, 3)

        gauges = sorted((each for each in self.sensors if each.measure not in POSITIONS), key=rank)
        left_out = {sensor.name for sensor in gauges[MOST_TWIN_SENSORS:]}
        return [sensor for sensor in self.sensors if sensor.name not in left_out]

    @cached_property
    def pressure_sensors(self) -> list[Sensor]:
        """Those with a connector."""
        return [
            s
            for s in self.twin_sensors
            if s.measure == "pressure" and self.tags[s.name].keys.connector
        ]

    @cached_property
    def zone_consumers(self) -> dict[str, Ints]:
        """Each demand zone's places among the consumers."""
        network = self.network
        return {
            zone: np.flatnonzero(
                np.isin(network.consumers, [network.nodes[node] for node in nodes])
            )
            for zone, nodes in self.model.zones.items()
        }

    @cached_property
    def wiring(self) -> Wiring:
        return Wiring(self.keys, self.tags, self.pump_rules, self.keys.operated_valves)

    @cached_property
    def feeders(self) -> dict[str, Feeders]:
        """By tank."""
        return find_feeders(self.model, self.keys.operated_valves)

    @cached_property
    def tanks_fed(self) -> dict[str, list[int]]:
        """By pump or valve: the places of the tanks that it fills."""
        fed: dict[str, list[int]] = {}
        for k, feeders in enumerate(self.feeders.values()):
            for link in (*feeders.pumps, *feeders.valves):
                fed.setdefault(link, []).append(k)
        return fed

    def max_age_s(self, tag: str) -> float:
        """After this, its last reading is stale."""
        keys = self.tags[tag].keys
        connector = self.keys.connectors.get(keys.connector or "")
        shared_s = connector.max_age_seconds if connector else None
        return keys.max_age_seconds or shared_s or self.keys.dispatch.max_data_age_seconds

    def tag_for(self, measure: str, element: str) -> Tag | None:
        return self.wiring.tag_for(measure, element)

    def known(self, actions: Iterable[Action]) -> list[Action]:
        """A stored plan may name what the site file has dropped since."""
        named: dict[str, Container[str]] = {
            "supply": self.model.supply_zones,
            "hydrant_flow": self.model.hydrants,
        }
        return [a for a in actions if a.target in named.get(a.kind, self.network.links)]
