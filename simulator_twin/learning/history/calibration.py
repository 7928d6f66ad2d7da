"""Learns a model from a record, as the service does from live readings, and tests it on the
record's last part.
"""

from __future__ import annotations

from dataclasses import dataclass

from simulator_twin.estimation.playback import Playback
from simulator_twin.estimation.twin import Twin
from simulator_twin.learning.history.replay import Replayed, replay
from simulator_twin.learning.learner import Learner
from simulator_twin.network.model import Model
from simulator_twin.network.toolkit import NetworkError

# Chosen by judgement.
HELD_OUT_SHARE = 0.3
LEAST_MOMENTS = 24
SHOWN_AT_SPREADS = 2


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
        parameters, belief = self.learner.parameters, self.learner.known.belief
        mean = belief.mean.copy()
        for pump in parameters.model.network.pumps:
            flow, head = (parameters.places[kind, pump.id] for kind in ("pump_flow", "pump_head"))
            variance, linked = belief.covariance[flow, [flow, head]]
            if mean[flow] ** 2 < SHOWN_AT_SPREADS**2 * variance and linked < 0:
                mean[flow], mean[head] = 0, mean[head] - mean[flow] * linked / variance
        return parameters.model_at(mean)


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
