"""Feeds recorded telemetry to a twin, as if it were arriving live."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime

import numpy as np

from simulator_twin.demand.forecasting import Series
from simulator_twin.estimation.screening import Screen
from simulator_twin.estimation.sensors import POSITIONS, Sensor
from simulator_twin.estimation.tracker import Switch
from simulator_twin.network.elements import HOUR_S, Network

Readings = dict[str, tuple[datetime, float]]

# Chosen by judgement.
SHORTEST_DEFAULT_STEP_S = 900
"""Denser records are replayed at this step, unless they span no more than SHORT_RECORD_S."""
SHORT_RECORD_S = 6 * HOUR_S
MAX_STEPS = 200_000
"""The most steps that a caller should replay."""
RUNNING_FLOW_SHARE, RUNNING_FLOW_LPS = 0.1, 0.5
"""A pump runs while its flow is above both this share of its 99th percentile and this flow."""


class Playback:
    """Yields each step's time, screened readings and switches, as `Twin.update` takes them.

    Values are in the sensors' own units. Steps in which nothing was recorded are left out.
    """

    def __init__(
        self,
        network: Network,
        sensors: Sequence[Sensor],
        series: Mapping[str, Series],
        step_s: int | None = None,
    ) -> None:
        self._network, self._series = network, dict(series)
        self.sensors = [
            sensor for sensor in sensors if sensor.name in series and len(series[sensor.name][0])
        ]
        self._positions = [sensor for sensor in self.sensors if sensor.measure in POSITIONS]
        with_position = {sensor.element for sensor in self._positions}
        for sensor in self.sensors:  # a pump's flow says whether it runs, where nothing else does
            is_pump = (
                sensor.measure == "flow" and network.link_kinds[sensor.place(network)] == "pump"
            )
            if is_pump and sensor.element not in with_position:
                times, flows = series[sensor.name]
                derived = Sensor(f"\0{sensor.name}", "status", sensor.element)
                least_lps = max(RUNNING_FLOW_SHARE * np.percentile(flows, 99), RUNNING_FLOW_LPS)
                self._series[derived.name] = (times, (flows > least_lps).astype(float))
                self._positions.append(derived)
        interval_s = _interval_s([series[sensor.name] for sensor in self.sensors])
        usual = next((s for s in (SHORTEST_DEFAULT_STEP_S, 1800) if s >= interval_s), HOUR_S)
        times = np.concatenate([series[sensor.name][0] for sensor in self.sensors])
        self.step_s = step_s or (
            usual if np.ptp(times) > SHORT_RECORD_S else max(min(int(interval_s), usual), 1)
        )
        phases, counts = np.unique(times % self.step_s, return_counts=True)
        self.phase_s = float(phases[counts.argmax()]) if counts.max() > len(times) / 2 else 0.0
        """How far past the clock's even steps most readings fall, as in a half-hour time zone."""
        steps = np.unique(np.ceil((times - self.phase_s) / self.step_s))
        self.times_s = steps * self.step_s + self.phase_s
        self.is_sparse = (
            _interval_s([self._series[s.name] for s in self._positions]) > SHORTEST_DEFAULT_STEP_S
        )
        """Whether switches fall unseen between the records, so that the rules must stand in."""
        self.rejected: dict[str, Counter[str]] = {}

    def keep_last(self, seconds: float) -> None:
        self.times_s = self.times_s[self.times_s >= self.times_s[-1] - seconds]

    def mostly_rejected(self) -> dict[str, str]:
        """By sensor of which over half the readings fail the screening: the commonest reason."""
        accepted = Counter(name for _, readings, _ in self for name in readings)
        return {
            sensor.name: self.rejected[sensor.name].most_common(1)[0][0]
            for sensor in self.sensors
            if sensor.measure not in POSITIONS
            and self.rejected[sensor.name].total() > accepted[sensor.name]
        }

    def moment(self, step: int) -> datetime:
        return datetime.fromtimestamp(self.times_s[step], UTC)

    def __iter__(self) -> Iterator[tuple[datetime, Readings, list[Switch]]]:
        screens = {
            sensor.name: Screen(sensor, self._network)
            for sensor in (*self.sensors, *self._positions)
        }
        self.rejected = {name: Counter() for name in screens}
        ends = {
            name: np.searchsorted(self._series[name][0], self.times_s, side="right")
            for name in screens
        }
        known: dict[str, float] = {}
        for step in range(len(self.times_s)):
            now, readings, switches = self.moment(step), {}, []
            for name, screen in screens.items():
                times, values = self._series[name]
                sensor, end, begin = (
                    screen.sensor,
                    ends[name][step],
                    ends[name][step - 1] if step else 0,
                )
                # Of a measurement only the last in each step is used; of a position, every change.
                for k in range(begin if sensor.measure in POSITIONS else max(begin, end - 1), end):
                    at, value = datetime.fromtimestamp(times[k], UTC), float(values[k])
                    if objection := screen.objection(value, at, "good", now):
                        self.rejected[name][objection.split(":")[0]] += 1
                    elif sensor.measure not in POSITIONS:
                        readings[name] = (at, value)
                    elif self.is_sparse or known.get(name) != value:
                        known[name] = value
                        switches.append(
                            Switch(at, sensor.place(self._network), sensor.position(value))
                        )
            yield now, readings, switches


def _interval_s(series: Sequence[Series]) -> float:
    intervals = [np.median(np.diff(times)) for times, _ in series if len(times) > 1]
    return float(np.median(intervals)) if intervals else 0.0
