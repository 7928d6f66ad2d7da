"""Fits pipe friction by group, and pump wear, to recorded pressures and flows.

Each recorded moment is solved as a snapshot at its tank levels and pump states. The demands
then are known only roughly, so the errors are weighed to discount whatever a change in the
zones' demands could explain as well. The last part of the record is held out to judge the fit.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import tzinfo

import numpy as np

from simulator_twin.arrays import Floats
from simulator_twin.estimation.estimate import Estimate
from simulator_twin.estimation.linearisation import Lineariser
from simulator_twin.estimation.playback import Playback, Readings
from simulator_twin.estimation.replay import replay
from simulator_twin.estimation.sensors import Sensor, observe
from simulator_twin.estimation.twin import Twin
from simulator_twin.network.elements import Network
from simulator_twin.network.model import Model, file_time_s
from simulator_twin.network.toolkit import NetworkError

# Chosen by judgement.
HELD_OUT_SHARE = 0.3
"""The share of the record, at its end, that judges the fit and takes no part in it."""
SNAPSHOTS = 60
"""How many evenly spaced moments are fitted."""
INDEPENDENT_SNAPSHOTS = 10
"""A sensor errs alike at every moment, so all the snapshots together weigh as this many."""
PASSES = 3
"""How often the demands are estimated and the fit is made."""
FRICTION_SPREAD, WEAR_SPREAD, DEMAND_SPREAD = 0.5, 0.1, 0.1
"""Prior standard deviations: of the logarithm of a friction factor, of the share of its head that a
pump has lost, and of a zone's estimated demand as a share of the file's.
"""
PRESSURE_ERROR_M, FLOW_ERROR_SHARE = 0.1, 0.01
"""Added to a sensor's noise: for a pressure, and as a share of a flow or a power."""
MAX_LOG_FRICTION, MAX_WEAR = np.log(20) - 0.05, 0.49
"""The fit's bounds, either way. They lie just inside what a site file accepts: a friction factor
from 1/20 to 20, and wear up to half the head.
"""
DIFFERENCE_SHARE = 0.03
"""The finite difference for each unknown, as a share of its prior standard deviation."""
DIAMETER_CLASSES_MM = (125, 225, 425)
"""The upper ends of the default groups of pipes."""

StateHistory = list[tuple[Estimate, Readings]]
Fitted = dict[str, tuple[float, float]]


@dataclass(frozen=True)
class Calibration:
    groups: Mapping[str, Sequence[str]]
    friction: Fitted
    """By group: the factor on its friction loss, and that factor's relative standard deviation."""
    wear: Fitted
    before: dict[str, list[float]]
    """By sensor: the twin's residuals on the held-out part."""
    after: dict[str, list[float]]


def groups_by_diameter(network: Network) -> dict[str, list[str]]:
    groups: dict[str, list[str]] = {}
    names = [f"up_to_{mm}mm" for mm in DIAMETER_CLASSES_MM] + [f"over_{DIAMETER_CLASSES_MM[-1]}mm"]
    for link in np.argsort(network.diameters_mm, kind="stable"):
        if network.link_kinds[link] in ("pipe", "check_valve"):
            # EPANET keeps diameters in feet, so 125 mm comes back a trifle larger.
            name = names[np.searchsorted(DIAMETER_CLASSES_MM, round(network.diameters_mm[link], 3))]
            groups.setdefault(name, []).append(network.link_ids[link])
    return groups


def calibrate(
    model: Model,
    playback: Playback,
    groups: Mapping[str, Sequence[str]],
    make_twin: Callable[[Model], Twin],
) -> Calibration:
    sensors = [
        sensor for sensor in playback.sensors if sensor.measure in ("pressure", "flow", "power")
    ]
    if not sensors or len(playback.times_s) < 24:
        raise NetworkError("calibrating needs pressures or flows, at 24 moments or more")
    twin = make_twin(model)
    before, history = _replay_and_sample(twin, playback)
    # A twin on the wrong model takes some of its error for demand, so the demands are estimated
    # again with each fitted model.
    for _ in range(PASSES):
        fitted, friction, wear = _fit(model, groups, sensors, history, twin.calendar.zone)
        after, history = _replay_and_sample(make_twin(fitted), playback)
    return Calibration(groups, friction, wear, before, after)


def _replay_and_sample(
    twin: Twin, playback: Playback
) -> tuple[dict[str, list[float]], StateHistory]:
    """The residuals on the held-out part, and snapshots of the part before it."""
    kept = (1 - HELD_OUT_SHARE) * len(playback.times_s)
    history: StateHistory = []
    wanted = set(np.linspace(2, kept - 1, SNAPSHOTS).astype(int))
    steps = iter(range(len(playback.times_s)))
    result = replay(
        twin,
        playback,
        playback.moment(round(kept)),
        lambda *seen: history.append(seen) if next(steps) in wanted else None,
    )
    return result.residuals, history


def _fit(
    model: Model,
    groups: Mapping[str, Sequence[str]],
    sensors: Sequence[Sensor],
    history: StateHistory,
    zone: tzinfo,
) -> tuple[Model, Fitted, Fitted]:
    """Generalised least squares with priors. Returns the fitted model, friction and wear.

    The unknowns are the logarithm of each group's friction factor, then each pump's wear.
    """
    from scipy.optimize import least_squares

    network = model.network
    states = [
        (
            file_time_s(network, e.at, zone),
            e.levels_m,
            e.demand_scales,
            e.positions,
        )
        for e, _ in history
    ]
    # The estimator has passed over what was read before a switch; so must the fit.
    measured = np.array(
        [[r[s.name][1] if s.name in e.residuals else np.nan for s in sensors] for e, r in history]
    )
    # Each snapshot's residuals are whitened by their covariance. It includes the effect of
    # uncertain demands, so a pattern of residuals that demand could explain weighs little.
    lineariser, weights = Lineariser(model, sensors), []
    for state, values in zip(states, measured, strict=True):
        slopes = lineariser.around(*state).reading_slopes[:, len(network.tanks) :] * DEMAND_SPREAD
        spreads = [
            s.noise + (PRESSURE_ERROR_M if s.measure == "pressure" else FLOW_ERROR_SHARE * abs(v))
            for s, v in zip(sensors, values, strict=True)
        ]
        covariance = slopes @ slopes.T + np.diag(np.nan_to_num(spreads, nan=1e6) ** 2 + 1e-6)
        weights.append(np.linalg.inv(np.linalg.cholesky(covariance)))

    pumps = [pump.id for pump in network.pumps]
    known = [
        np.log(model.resistance_factors.get(pipes[0], 1)) if pipes else 0
        for pipes in groups.values()
    ]
    start = np.array([*known, *(model.pump_wear.get(pump, 0) for pump in pumps)], dtype=float)
    spread = np.array([FRICTION_SPREAD] * len(groups) + [WEAR_SPREAD] * len(pumps))

    def adjusted(x: Floats) -> Model:
        factors = {
            pipe: float(np.exp(v))
            for pipes, v in zip(groups.values(), x, strict=False)
            for pipe in pipes
        }
        return replace(
            model,
            resistance_factors=factors,
            pump_wear=dict(zip(pumps, x[len(groups) :].tolist(), strict=True)),
        )

    def errors(x: Floats) -> Floats:
        solver = Lineariser(adjusted(x), sensors)
        residuals = np.nan_to_num(
            measured - [observe(solver.solve(*state), sensors)[0] for state in states]
        )
        weighed = np.concatenate(
            [weight @ residual for weight, residual in zip(weights, residuals, strict=True)]
        )
        # The pseudo-Huber loss, so that outliers count for less. least_squares squares it again.
        losses = 2 * (np.sqrt(1 + weighed**2) - 1) * INDEPENDENT_SNAPSHOTS / len(states)
        softened = np.sign(weighed) * np.sqrt(losses)
        return np.concatenate([softened, (x - start) / spread])

    def slopes_at(x: Floats) -> Floats:
        base = errors(x)
        return np.transpose(
            [(errors(x + step) - base) / step.sum() for step in np.diag(DIFFERENCE_SHARE * spread)]
        )

    most = np.array([MAX_LOG_FRICTION] * len(groups) + [MAX_WEAR] * len(pumps))
    fit = least_squares(
        errors,
        np.clip(start, -most, most),
        slopes_at,
        (-most, most),
        x_scale=spread,
        ftol=1e-3,
        max_nfev=12,
    )
    uncertainties = np.sqrt(np.linalg.inv(fit.jac.T @ fit.jac).diagonal())
    results = list(zip(fit.x.tolist(), uncertainties.tolist(), strict=True))
    friction = {
        name: (float(np.exp(v)), uncertainty)
        for name, (v, uncertainty) in zip(groups, results, strict=False)
    }
    return adjusted(fit.x), friction, dict(zip(pumps, results[len(groups) :], strict=True))
