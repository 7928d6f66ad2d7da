"""Fits the model to the first days, and puts each later period into the form that a search needs.

The sensors can see only a few hundred combinations of the thousands of scattered unknowns. Those
are found once, and stand for them from then on.
"""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import tzinfo

import numpy as np
from scipy.linalg import cho_factor, cho_solve, eigh
from scipy.sparse import csr_matrix

from simulator_twin.arrays import Floats
from simulator_twin.estimation.sensors import USUAL_NOISE, Sensor
from simulator_twin.leaks.districts import District
from simulator_twin.leaks.pressures.noise import Noise, PeriodNoise, refitted
from simulator_twin.leaks.pressures.residuals import Comparer, Residuals
from simulator_twin.leaks.pressures.stretches import Stretch
from simulator_twin.leaks.pressures.unknowns import MOST_SPREADS, Unknowns
from simulator_twin.network.model import Model
from simulator_twin.network.toolkit import SolverError

# Chosen by judgement.
STEPS, NOISE_STEPS = 4, 4
MOST_COMBINATIONS, LEAST_SEEN = 160, 0.02
"""A combination is kept if the first days' precision on it is this share of its first."""
MOST_ROWS = 2000
"""Of the first fit. Periods are left out to keep within it."""
FAILURES = (SolverError, RuntimeError, np.linalg.LinAlgError)


@dataclass(frozen=True, eq=False)
class Period:
    """Linear equations, with independent noise of variance 1, in the model's errors and leaks."""

    number: int
    """Counted from 1970."""
    stretches: Sequence[Stretch]
    residuals: Floats
    to_errors: Floats
    to_causes: Floats
    """To a L/s from each pipe, and then to a usual sudden change in each device."""

    def weighted(self, weight: float) -> Period:
        if weight == 1:
            return self
        arrays = (weight**0.5 * each for each in (self.residuals, self.to_errors, self.to_causes))
        return Period(self.number, self.stretches, *arrays)


class Baseline:
    def __init__(
        self,
        model: Model,
        sensors: Sequence[Sensor],
        districts: Sequence[District],
        zone: tzinfo,
        first_days: Sequence[Sequence[Stretch]],
    ) -> None:
        """Raises one of FAILURES if those periods cannot be fitted."""
        self._given, self.network = (sensors, districts, zone), model.network
        self.unknowns = unknowns = Unknowns(model, sensors)
        pipes, ends = len(unknowns.pipes), self.network.link_ends[unknowns.pipes]
        at_junction = np.isin(ends, self.network.junctions)
        shares = at_junction / np.maximum(at_junction.sum(axis=1, keepdims=True), 1)
        self.draws = csr_matrix(
            (shares.ravel(), (ends.ravel(), np.repeat(np.arange(pipes), 2))),
            shape=(len(self.network.node_ids), pipes),
        )
        """By node and pipe: a leak draws half at each end."""
        self._noise = Noise.first(np.array([s.noise or USUAL_NOISE[s.measure] for s in sensors]))
        self._values = np.zeros(unknowns.scattered + len(unknowns.devices))
        rows = sum(map(len, first_days)) * len(sensors)
        first_days = first_days[:: -(-rows // MOST_ROWS)]
        for _ in range(STEPS):
            slopes = self._step(first_days)
        seen, vectors = eigh(slopes @ slopes.T, driver="evd")
        kept = np.flatnonzero(seen > LEAST_SEEN)[-MOST_COMBINATIONS:]
        self._combinations = slopes.T @ (vectors[:, kept] / np.sqrt(seen[kept]))
        scattered, devices = np.split(self._values, [unknowns.scattered])
        self.correct(np.append(scattered @ self._combinations, devices))

    def correct(self, errors: Floats) -> None:
        """Solves later periods on the model with these errors, which makes them more exact."""
        combined, devices = np.split(errors, [self._combinations.shape[1]])
        self._take(np.append(self._combinations @ combined, devices))

    def period(self, number: int, stretches: Sequence[Stretch], leaks_lps: Floats) -> Period | None:
        """`leaks_lps` is by pipe. None if no stretch of it can be solved."""
        draws_lps, unknowns = self.draws @ leaks_lps, self.unknowns
        if not (compared := self._compare(stretches, draws_lps)):
            return None
        try:
            whitener = PeriodNoise(compared, self.comparer.district_of).whitener(self._noise)
        except np.linalg.LinAlgError:
            return None
        slopes, residuals = self._equations(compared)
        to_draw = np.vstack([each.to_draw for each in compared])
        scattered, devices = np.hsplit(slopes, [unknowns.scattered])
        to_changes = devices * (unknowns.change_spreads / unknowns.spreads)
        return Period(
            number,
            stretches,
            whitener @ (residuals + to_draw @ draws_lps),
            whitener @ np.hstack([scattered @ self._combinations, devices]),
            whitener @ np.hstack([to_draw @ self.draws, to_changes]),
        )

    def _take(self, values: Floats) -> None:
        self._values, unknowns = values.clip(-MOST_SPREADS, MOST_SPREADS), self.unknowns
        scattered, devices = np.split(self._values, [unknowns.scattered])
        devices *= unknowns.is_modelled
        self.comparer = Comparer(unknowns, (scattered, devices), *self._given)

    def _step(self, periods: Sequence[Sequence[Stretch]]) -> Floats:
        """Of Gauss-Newton, with the noise. Returns the scattered unknowns' weighted slopes."""
        self._take(self._values)
        compared = [
            each for p in periods if (each := self._compare(p, np.zeros(self.draws.shape[0])))
        ]
        if not compared:
            raise SolverError("the model cannot be solved in the states that were seen")
        parts = [PeriodNoise(each, self.comparer.district_of) for each in compared]
        equations = [self._equations(each) for each in compared]
        whiteners = [each.whitener(self._noise) for each in parts]
        slopes = np.vstack([w @ each for w, (each, _) in zip(whiteners, equations, strict=True)])
        residuals = np.concatenate([w @ r for w, (_, r) in zip(whiteners, equations, strict=True)])
        factor = cho_factor(slopes @ slopes.T + np.eye(len(slopes)), lower=True)
        self._values = slopes.T @ cho_solve(factor, residuals)
        # The share of the scatter that the fit leaves is the mean diagonal of the inverse.
        probes = np.random.default_rng(0).choice([-1.0, 1.0], (len(slopes), 8))
        freedom = float(np.mean(probes * cho_solve(factor, probes)))
        left = [(p, r - each @ self._values) for p, (each, r) in zip(parts, equations, strict=True)]
        for _ in range(NOISE_STEPS):
            self._noise = refitted(self._noise, left, freedom)
        return slopes[:, : self.unknowns.scattered]

    def _compare(self, stretches: Sequence[Stretch], draws_lps: Floats) -> list[Residuals]:
        found = []
        for stretch in stretches:
            with contextlib.suppress(*FAILURES):
                each = self.comparer.compare(stretch, draws_lps)
                is_sound = np.isfinite(each.values).all() and np.isfinite(each.to_draw).all()
                found += [each] if is_sound and len(each.values) else []
        return found

    def _equations(self, compared: Sequence[Residuals]) -> tuple[Floats, Floats]:
        """The slopes against all unknowns, and the residuals as if those were all 0."""
        scattered = self.unknowns.scattered_slopes
        slopes = np.vstack(
            [
                np.hstack([scattered(r.to_friction, r.to_draw, r.demands_lps), r.to_devices])
                for r in compared
            ]
        )
        return slopes, np.concatenate([r.values for r in compared]) + slopes @ self._values
