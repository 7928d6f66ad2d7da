"""Learns a model from a record, as the service does from live readings, and tests it on the
record's last part.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from simulator_twin.estimation.playback import Playback
from simulator_twin.estimation.twin import Twin
from simulator_twin.learning.history.replay import Replayed, replay
from simulator_twin.learning.learner import Learner
from simulator_twin.network.model import Model
from simulator_twin.network.pump_curve import HeadCurve
from simulator_twin.network.toolkit import NetworkError

# Chosen by judgement.
HELD_OUT_SHARE = 0.3
LEAST_MOMENTS = 24
SHOWN_AT_SPREADS, MOST_WEAR = 2, 0.5


@dataclass(frozen=True)
class Calibration:
    learner: Learner
    """It has learned from the whole record."""
    before: Replayed
    """The last part, on the model as it was."""
    after: Replayed
    """The same, on the model that was learned from the part before it."""

    @property
    def model(self) -> Model:
        return self.learner.known.model(self.learner.parameters)

    @property
    def plainest_model(self) -> Model:
        """A pump that works at one point of its curve shows that it is worn, but not how. This
        model puts that down to its head alone, unless the record shows otherwise.
        """
        parameters, known, model = self.learner.parameters, self.learner.known, self.model
        flows, wears = dict(model.flow_factors), dict(model.pump_wear)
        for pump, (flow_lps, head_m, _) in zip(model.network.pumps, known.pump_states, strict=True):
            k, own = parameters.places["pump_flow", pump.id], parameters.model.flow_factors
            is_shown = (
                known.belief.mean[k] ** 2 > SHOWN_AT_SPREADS**2 * known.belief.covariance[k, k]
            )
            if pump.build[0] and flow_lps > 0 and not is_shown:
                curve_m = HeadCurve(pump.build[0]).head_m(flow_lps / own.get(pump.id, 1))
                if curve_m > 0 and abs(wear := float(1 - head_m / curve_m)) < MOST_WEAR:
                    flows[pump.id], wears[pump.id] = own.get(pump.id, 1), wear
        return replace(model, flow_factors=flows, pump_wear=wears)


def calibrate(playback: Playback, plain: Twin, learner: Learner) -> Calibration:
    """`plain` and the learner's twin are both new, and on the same model."""
    if not learner.parameters.sensors or len(playback.times_s) < LEAST_MOMENTS:
        raise NetworkError(
            f"calibrating needs levels, pressures or flows, at {LEAST_MOMENTS} moments or more"
        )
    held_from = playback.moment(round((1 - HELD_OUT_SHARE) * len(playback.times_s)))
    after = replay(learner.twin, playback, held_from, learner=learner, holds_out=True)
    if not learner.known.hours_seen:
        raise NetworkError(
            "nothing could be learned: the record has no steady readings that the model can be "
            "solved for; `waterops replay` shows how its columns were taken"
        )
    return Calibration(learner, replay(plain, playback, held_from), after)
