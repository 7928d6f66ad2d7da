"""A simulated plant that starts from a recorded state, and meets the demands of a record."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from datetime import datetime, tzinfo

from simulator_twin.arrays import Floats
from simulator_twin.network.model import Model
from simulator_twin.plant.simulated_plant import PlantMismatch, SimulatedPlant


class RecordedPlant(SimulatedPlant):
    def __init__(
        self,
        model: Model,
        start: datetime,
        zone: tzinfo,
        scales: Floats,
        fallback_s: float,
        valves: Sequence[str],
    ) -> None:
        """`scales` is by hour from that of `start`, and zone."""
        self._scales = scales
        super().__init__(model, start, zone, PlantMismatch(0, 0, 0), fallback_s, valves)

    def demand_scales(self, hour: int) -> Floats:
        return self._scales[min(hour, len(self._scales) - 1)]  # type: ignore[no-any-return]

    def start_from(self, levels_m: Mapping[str, float], positions: Mapping[str, float]) -> None:
        self._engine.jump(0, [levels_m[tank.id] for tank in self.network.tanks])
        self._engine.set_positions(positions)
