"""Adds what each night's flow says of a district's whole loss to the equations of that night.

The pressures show where water goes, but hardly how much of it leaks: leaks that are spread over a
district look like demand. The night flow shows the reverse.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from simulator_twin.arrays import Flags
from simulator_twin.leaks.pressures.baseline import Period

WEEKDAYS = 7


class NightLoss(NamedTuple):
    district: int
    loss_lps: float
    spread_lps: float
    weekday: int
    weekday_spread_lps: float
    """Of how that day of the week always differs."""
    level_spread_lps: float
    """Of what the district always loses."""


def with_nights(period: Period, nights: Sequence[NightLoss], causes_in: Flags) -> Period:
    """`causes_in` is by district and cause. Each district gets further errors, after the model's:
    its steady loss, and one for each day of the week.
    """
    rows, errors = period.to_errors.shape
    to_errors = np.zeros((rows + len(nights), errors + (1 + WEEKDAYS) * len(causes_in)))
    to_errors[:rows, :errors] = period.to_errors
    if not nights:
        return replace(period, to_errors=to_errors)
    for row, night in zip(to_errors[rows:], nights, strict=True):
        level = errors + (1 + WEEKDAYS) * night.district
        row[level] = night.level_spread_lps / night.spread_lps
        row[level + 1 + night.weekday] = night.weekday_spread_lps / night.spread_lps
    return replace(
        period,
        residuals=np.append(period.residuals, [n.loss_lps / n.spread_lps for n in nights]),
        to_errors=to_errors,
        to_causes=np.vstack(
            [period.to_causes, *(causes_in[n.district] / n.spread_lps for n in nights)]
        ),
    )
