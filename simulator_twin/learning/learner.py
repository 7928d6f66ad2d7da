"""Has a twin learn: records what it sees, says when a fit is due, and hands it the result.

A fit is a plain function of its inputs, so a caller may make it on another thread.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial

import numpy as np

from simulator_twin.demand.bursts import Burst
from simulator_twin.estimation.estimate import Estimate
from simulator_twin.estimation.playback import Readings
from simulator_twin.estimation.sensor_health import SensorError
from simulator_twin.estimation.tracker import Switch
from simulator_twin.estimation.twin import Twin
from simulator_twin.learning.equations import Problem
from simulator_twin.learning.findings import Finding, findings
from simulator_twin.learning.knowledge import Knowledge, learn, learn_if_a_pump
from simulator_twin.learning.parameters import Parameters
from simulator_twin.learning.sensor_faults import sensor_errors, without_sensors
from simulator_twin.learning.spans import Span, SpanRecorder
from simulator_twin.learning.values import Value, learned_values
from simulator_twin.network.elements import HOUR_S
from simulator_twin.network.model import Model
from simulator_twin.network.toolkit import SolverError

FIT_FAILURES = (SolverError, np.linalg.LinAlgError)

# Chosen by judgement.
FIT_EVERY_SHARE, LONGEST_WAIT_HOURS = 0.25, 24
"""A fit is due once the hours seen, or those since a change, grow by this share or so many."""
MOST_HOURS = 120
"""Of spans that are kept. Only fits that keep failing leave so many unfolded."""
DOUBT_SPAN_S = 900
"""While a sensor is in doubt spans are so short, and a fit is made each hour."""
TRUSTED_BURSTS_AFTER_HOURS = 24
"""Until so many hours are learned, a burst that no balance shows may be the model's error."""
BURST_DOUBTED_S, BURST_REVIEWED_EVERY_S = 24 * HOUR_S, 3 * HOUR_S
"""For so long after a burst began, and so often, a fit asks whether a pump has failed instead."""
MATERIAL_SPREADS = 0.15
"""The twin takes a new model once a value has moved by this share of its first spread."""
FORECAST_ALLOWANCE = 1.2
"""Until a forecast has errors of its own, its spread is this multiple of the departures'."""


class Learner:
    def __init__(self, twin: Twin, groups: Mapping[str, Sequence[str]]) -> None:
        self.twin = twin
        self.parameters = Parameters(twin.model, twin.estimator.sensors, groups)
        self._problem = Problem(self.parameters, twin.calendar.zone)
        self._recorder = SpanRecorder(
            twin.model, self.parameters.sensors, twin.estimator.usual_rises_m_per_h
        )
        self.known = self.in_use = Knowledge.first(self.parameters)
        """The latest fit, and the one whose model the twin has."""
        self.spans: list[Span] = []
        self.pause: str | None = None
        """Why nothing is being learned."""
        self.own_pause: str | None = None
        """The same, without the caller's reason."""
        self._fitted_until_s = -math.inf
        self._has_doubts = False
        self._burst: Burst | None = None
        """One that is young and alone, and the only reason for the pause."""
        self._held: list[Span] = []
        """The spans since a burst began. They are learned from only if it was none."""
        twin.estimator.health.awaits_verdicts = True

    def note(
        self,
        estimate: Estimate,
        readings: Readings,
        switches: Sequence[Switch],
        pause: str | None = None,
    ) -> None:
        """After each update of the twin. `pause` is the caller's own reason to learn nothing."""
        is_trusted = self.known.hours_seen >= TRUSTED_BURSTS_AFTER_HOURS
        bursts = [each for each in self.twin.bursts() if is_trusted or each.district]
        self.spans = self._recorder.without_frozen(self.spans, estimate)
        self._hold_spans(bursts)
        other = self._abnormal(estimate)
        self.own_pause = "a burst alarm stands" if bursts else other
        self.pause = pause or self.own_pause
        self.twin.estimator.health.awaits_verdicts = self.pause is None
        is_young = bursts and (estimate.at - bursts[0].since).total_seconds() < BURST_DOUBTED_S
        self._burst = bursts[0] if is_young and not (bursts[1:] or pause or other) else None
        if self._burst:
            self._held += self._recorder.note(estimate, readings, switches)
            return
        if self.pause:
            self._recorder.close()
            return
        self._has_doubts = bool(estimate.doubted)
        self._recorder.longest_s = DOUBT_SPAN_S if self._has_doubts else HOUR_S
        if ended := self._recorder.note(estimate, readings, switches):
            needed_from_s = (self.known.before or self.known).folded_until_s
            spans = [span for span in (*self.spans, *ended) if span.start_s >= needed_from_s]
            hours = set(sorted({span.hour for span in spans})[-MOST_HOURS:])
            self.spans = [span for span in spans if span.hour in hours]

    def _hold_spans(self, bursts: Sequence[Burst]) -> None:
        if not bursts:
            self._held = []
            return
        since_s = min(burst.since for burst in bursts).timestamp()
        self._held += [span for span in self.spans if span.end_s > since_s]
        self.spans = [span for span in self.spans if span.end_s <= since_s]

    def _abnormal(self, estimate: Estimate) -> str | None:
        if estimate.hydrants_lps:
            return "a hydrant is open"
        if estimate.mains.shut:
            return "a main is shut off for a repair"
        is_refilling = estimate.owed_m3 is not None and estimate.owed_m3.any()
        return "some consumers are cut off" if is_refilling or not estimate.supplied.all() else None

    @property
    def is_due(self) -> bool:
        if self._burst and self._held:
            return self._held[-1].end_s - self._fitted_until_s >= BURST_REVIEWED_EVERY_S
        if self.pause or not self.spans:
            return False
        changes_s = [each.at_s for each in self.known.changes[-1:]]
        ages = [self.known.hours_seen, *((self.spans[-1].end_s - s) / HOUR_S for s in changes_s)]
        hours = (
            1 if self._has_doubts else min(max(FIT_EVERY_SHARE * min(ages), 1), LONGEST_WAIT_HOURS)
        )
        new_s = self.spans[-1].end_s - max(self._fitted_until_s, self.spans[0].start_s)
        # A fit that ends with an hour is in time for that hour's plan.
        return new_s >= (int(hours) - 0.5) * HOUR_S and (
            self.spans[-1].end_s // HOUR_S > self.spans[-1].hour or new_s >= (hours + 1) * HOUR_S
        )

    def next_fit(self) -> Callable[[], Knowledge]:
        """It may raise one of FIT_FAILURES."""
        if self._burst and self._held:
            self._fitted_until_s, spans = self._held[-1].end_s, (*self.spans, *self._held)
            return partial(learn_if_a_pump, self._problem, self.known, spans, self._burst)
        self._fitted_until_s = self.spans[-1].end_s
        return partial(learn, self._problem, self.known, tuple(self.spans))

    def fit_now(self, may_adopt: bool = True) -> None:
        """A fit that fails changes nothing."""
        with contextlib.suppress(*FIT_FAILURES):
            known = self.next_fit()() if self.spans else self.known
            is_new = may_adopt and self.distance(known) > MATERIAL_SPREADS
            self.adopt(known, known.model(self.parameters) if is_new else None)

    def finish(self) -> None:
        """At the end of a record: fits what is left."""
        self.spans += self._recorder.close()
        self.fit_now(may_adopt=False)

    def distance(self, known: Knowledge) -> float:
        """From the model in use: the most that a value differs, relative to its first spread."""
        old, spreads = self.in_use, np.sqrt(self.parameters.covariance.diagonal())
        if (known.lag_s, known.shut_pipes) != (old.lag_s, old.shut_pipes):
            return math.inf
        return float((np.abs(known.belief.mean - old.belief.mean) / spreads).max(initial=0))

    def adopt(self, known: Knowledge, model: Model | None) -> None:
        """`model` is that of `known`, if the twin is to take it."""
        if model is not None:
            hours = (datetime.fromtimestamp(hour * HOUR_S, UTC) for hour in known.hours.tolist())
            scales = dict(zip(hours, np.exp(known.departures), strict=True))
            mistaken = known.mistaken_burst if known.mistaken_burst in self.twin.bursts() else None
            self.twin.adopt(model, scales, mistaken)
            if mistaken:
                self.spans, self._held, self._burst = [*self.spans, *self._held], [], None
            self.in_use = known
        if known.mended and known is not self.known:
            self.spans = without_sensors(self.parameters, self.spans, known.mended)
        self.known = known
        self.twin.forecaster.first_spreads = FORECAST_ALLOWANCE * np.sqrt(
            known.scatter.demands.diagonal()
        )
        self.twin.estimator.health.take_verdicts(self._sensor_errors())

    def forget(self) -> None:
        self._recorder.close()
        self.spans, self._held, self._fitted_until_s = [], [], -math.inf
        self.adopt(Knowledge.first(self.parameters), self.parameters.model)

    def shift(self, step_s: float) -> None:
        """The clock has been set. What was learned stays, but the spans' hours no longer fit."""
        self._recorder.close()
        self.spans, self._held, self._fitted_until_s, known = [], [], -math.inf, self.known
        self.known = replace(
            known,
            prior=known.belief,
            before=None,
            hours=known.hours[:0],
            departures=known.departures[:0],
            folded_until_s=0.0,
            folded_hours=known.hours_seen,
            changes=tuple(replace(each, at_s=each.at_s + step_s) for each in known.changes),
        )

    def values(self) -> list[Value]:
        return learned_values(self.parameters, self.known)

    def findings(self) -> list[Finding]:
        return findings(self.parameters, self.known, self.values())

    def _sensor_errors(self) -> dict[str, SensorError]:
        wrong = {each.element for each in self.findings() if each.subject == "sensor"}
        errors = sensor_errors(self.parameters, self.in_use.belief.mean)
        return {name: each._replace(is_sure=name in wrong) for name, each in errors.items()}
