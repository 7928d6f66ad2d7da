"""What a learner has found, as records: its values, and its findings with what they cost."""

from __future__ import annotations

from dataclasses import asdict
from datetime import UTC, datetime

from ops_service.planning.costs.tariff import Prices
from ops_service.store.twin_records import LearnedValue, TwinFinding
from simulator_twin.learning.learner import Learner
from simulator_twin.network.elements import HOUR_S

HOURS_A_YEAR = 8766


def mean_price_per_kwh(prices: Prices) -> float:
    """Over their time and the pumps."""
    paid = prices.accrued(prices.edges_s[-1:])
    return float(paid.mean()) * HOUR_S / float(prices.edges_s[-1]) if paid.size else 0.0


def learned_values(learner: Learner) -> list[LearnedValue]:
    return [
        LearnedValue(
            **asdict(each) | {n: round(getattr(each, n), 4) for n in ("value", "low", "high")}
        )
        for each in learner.values()
    ]


def priced_findings(learner: Learner, price_per_kwh: float) -> list[TwinFinding]:
    """A loss of efficiency is priced at the pump's use in the last days, at a mean price."""
    pumps, found = [pump.id for pump in learner.parameters.model.network.pumps], []
    for each in learner.findings():
        cost = None
        if each.kind == "pump_efficiency" and each.value and each.value.value < 1:
            kw = learner.known.pump_states[pumps.index(each.element), 2]
            if kw > 0:
                cost = float(f"{kw * (1 - each.value.value) * HOURS_A_YEAR * price_per_kwh:.2g}")
        found.append(
            TwinFinding(
                subject=each.subject,
                kind=each.kind,
                element=each.element,
                text=each.text,
                since=None if each.since_s is None else datetime.fromtimestamp(each.since_s, UTC),
                cost_per_year=cost,
            )
        )
    return sorted(found, key=lambda each: -(each.cost_per_year or 0))
