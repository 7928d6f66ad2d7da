"""Notes what happened in each hour: enough to run that hour again, on any model."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta

import numpy as np

from ops_service.planning.costs.tariff import Prices
from ops_service.planning.value import Value
from ops_service.site.site import Site
from ops_service.store.twin_records import Comparison
from simulator_twin.arrays import Floats
from simulator_twin.estimation.estimate import Estimate
from simulator_twin.estimation.playback import Readings
from simulator_twin.estimation.sensors import Sensor
from simulator_twin.estimation.tracker import Switch
from simulator_twin.network.elements import HOUR_S
from simulator_twin.network.model import Action

# Chosen by judgement.
LONGEST_GAP = timedelta(minutes=65)
"""A longer time between two estimates is left out of the ledger."""
MOST_ABNORMAL_SHARE = 0.25
"""An hour that was abnormal for more of its time is compared with nothing."""
CREDIBLE_FACTOR = 2.5
"""A power further than this from the twin's is taken for a fault of the meter."""


class HourLog(Value):
    start: datetime
    seconds: int
    follows_on: bool
    """False after a gap."""
    levels_m: dict[str, float]
    end_levels_m: dict[str, float]
    positions: dict[str, float]
    moves: list[tuple[int, str, float]]
    """Seconds from the start, the link, and its new position."""
    demands_lps: dict[str, float]
    """By zone, as the twin estimated them at the time."""
    price_edges_s: list[int]
    prices_per_kwh: list[list[float]]
    metered: dict[str, tuple[float, float]]
    """By pump whose power was read throughout: its kWh and their cost."""
    forced: dict[str, float]
    """By pump: the speed that a fault or a person kept it at, whoever was in control."""
    estimated: tuple[float, float]
    """The kWh of all the pumps, and their cost, as the twin had them at the time."""
    controlled_s: int
    is_abnormal: bool
    comparison: Comparison = "none"
    restarts: bool = True
    """The other run starts afresh, from the real levels."""
    advice: list[Action] = []

    @property
    def end(self) -> datetime:
        return self.start + timedelta(seconds=self.seconds)

    @property
    def prices(self) -> Prices:
        return Prices(np.array(self.price_edges_s), np.array(self.prices_per_kwh))


@dataclass(frozen=True)
class Circumstances:
    """Since the last estimate."""

    is_in_control: bool
    is_abnormal: bool
    """Consumers are cut off or mains are flushed, or the network is not seen."""
    forced: Mapping[str, float]


@dataclass
class _Open:
    first: Estimate
    follows_on: bool
    positions: dict[str, float]
    moves: list[tuple[int, str, float]] = field(default_factory=list)
    litres: Floats | float = 0.0
    metered: list[tuple[str, int, int, float]] = field(default_factory=list)
    """A pump, from and until when it ran, and its power then."""
    forced_s: Counter[tuple[str, float]] = field(default_factory=Counter)
    abnormal_s: int = 0
    controlled_s: int = 0
    powers: list[tuple[int, Floats]] = field(default_factory=list)
    """By the twin, for each pump, from these times on."""


class HourRecorder:
    def __init__(
        self, site: Site, sensors: Sequence[Sensor], prices: Callable[[datetime, int], Prices]
    ) -> None:
        self._network, self._zones, self._prices = site.network, list(site.model.zones), prices
        self._pumps = [pump.id for pump in site.network.pumps]
        self._bypasses = set(site.model.bypasses.values())
        self._meters = {s.element: s.name for s in sensors if s.measure == "power"}
        self._running_kw: dict[str, float] = {}
        self._open: _Open | None = None
        self._last: Estimate | None = None

    def note(
        self,
        estimate: Estimate,
        readings: Readings,
        switches: Sequence[Switch],
        circumstances: Circumstances,
    ) -> HourLog | None:
        """Returns the hour that this estimate has ended, if any."""
        last, hour = self._last, self._open
        follows_on = last is not None and timedelta(0) <= estimate.at - last.at <= LONGEST_GAP
        if hour and last and follows_on:
            self._extend(hour, last, estimate, readings, switches, circumstances)
            self._last = estimate
            if estimate.at.timestamp() // HOUR_S == hour.first.at.timestamp() // HOUR_S:
                return None
        ended = self.close()
        self._open, self._last = _Open(estimate, follows_on, dict(estimate.positions)), estimate
        return ended

    def close(self) -> HourLog | None:
        hour, last, self._open, self._last = self._open, self._last, None, None
        if not (hour and last and (seconds := int((last.at - hour.first.at).total_seconds()))):
            return None
        first, prices = hour.first, self._prices(hour.first.at, seconds)
        metered = {pump: np.zeros(2) for pump in self._meters}
        for pump, from_s, until_s, kw in hour.metered:
            paid = np.diff(prices.accrued(np.array([from_s, until_s])), axis=0)[0]
            metered[pump] += kw * np.array(
                [(until_s - from_s) / HOUR_S, paid[self._pumps.index(pump)]]
            )
        times_s = np.array([*(at_s for at_s, _ in hour.powers), seconds])
        powers_kw = np.array([*(each for _, each in hour.powers), last.power_kw])
        kwh = float(np.diff(times_s) @ powers_kw[:-1].sum(axis=1)) / HOUR_S
        tanks = [tank.id for tank in self._network.tanks]
        return HourLog(
            start=first.at,
            seconds=seconds,
            follows_on=hour.follows_on,
            levels_m=dict(zip(tanks, first.levels_m.tolist(), strict=True)),
            end_levels_m=dict(zip(tanks, last.levels_m.tolist(), strict=True)),
            positions=first.positions,
            moves=hour.moves,
            demands_lps=dict(
                zip(self._zones, np.divide(hour.litres, seconds).tolist(), strict=True)
            ),
            price_edges_s=prices.edges_s.tolist(),
            prices_per_kwh=prices.per_kwh.tolist(),
            metered={p: (own[0], own[1]) for p, own in metered.items() if np.isfinite(own[0])},
            forced={p: speed for (p, speed), s in hour.forced_s.items() if s > seconds / 2},
            estimated=(kwh, float(prices.energy_costs(times_s, powers_kw).sum())),
            controlled_s=hour.controlled_s,
            is_abnormal=hour.abnormal_s > MOST_ABNORMAL_SHARE * seconds,
        )

    def _extend(
        self,
        hour: _Open,
        last: Estimate,
        now: Estimate,
        readings: Readings,
        switches: Sequence[Switch],
        circumstances: Circumstances,
    ) -> None:
        def since_start(at: datetime) -> int:
            return int((min(max(at, last.at), now.at) - hour.first.at).total_seconds())

        from_s, until_s, before = since_start(last.at), since_start(now.at), dict(hour.positions)
        moves = []
        for switch in sorted(switches, key=lambda each: each.at):
            name = self._network.link_ids[switch.link]
            if switch.position is not None and name in now.positions:
                position = abs(switch.position) if name in self._pumps else now.positions[name]
                moves.append((since_start(switch.at), name, position))
                hour.positions[name] = position
        for name, position in now.positions.items():  # when the others moved is not known
            if abs(hour.positions.get(name, 0) - position) > 1e-6 and name not in self._bypasses:
                at_s = max([(from_s + until_s) // 2, *(s for s, link, _ in moves if link == name)])
                moves.append((at_s, name, position))
                hour.positions[name] = position
        moves.sort(key=lambda move: move[0])
        hour.moves += moves
        for pump, meter in self._meters.items():
            own = [(from_s, before[pump]), *((s, to) for s, link, to in moves if link == pump)]
            kw = self._power_kw(pump, meter, now, readings)
            for (at_s, speed), next_s in zip(own, [*(s for s, _ in own[1:]), until_s], strict=True):
                hour.metered += [(pump, at_s, next_s, kw)] * bool(speed and next_s > at_s)
        # An estimate's demand is that of its own moment, which may be the next hour's.
        hour.litres = hour.litres + (until_s - from_s) * last.demands_lps
        hour.forced_s.update(dict.fromkeys(circumstances.forced.items(), until_s - from_s))
        hour.abnormal_s += (until_s - from_s) * circumstances.is_abnormal
        hour.controlled_s += (until_s - from_s) * circumstances.is_in_control
        hour.powers.append((from_s, now.power_kw))

    def _power_kw(self, pump: str, meter: str, now: Estimate, readings: Readings) -> float:
        """As last read while it ran. NaN if the meter is silent or not believed."""
        if meter not in readings or meter in now.suspects:
            self._running_kw.pop(pump, None)
        elif now.positions[pump] and meter in now.residuals:
            kw, modelled_kw = readings[meter][1], now.power_kw[self._pumps.index(pump)]
            is_credible = (
                not modelled_kw or 1 / CREDIBLE_FACTOR < kw / modelled_kw < CREDIBLE_FACTOR
            )
            self._running_kw[pump] = kw if is_credible else np.nan
        return self._running_kw.get(pump, np.nan)
