from itertools import pairwise
from typing import get_args

import pytest

from ops_service.planning.plan import Limit, Margin
from ops_service.planning.ranks import RANK_OF, is_worse, least_short, severities


def short(limit, amount=-1.0, unit="m", duration_s=0):
    return Margin(
        asset="a", limit=limit, at_s=0, amount=amount, unit=unit, duration_s=duration_s, text=""
    )


def test_every_limit_has_a_rank():
    assert set(RANK_OF) == set(get_args(Limit))


@pytest.mark.parametrize(
    ("graver", "lesser"),
    [*pairwise(["balance", "low_pressure", "high_level", "power", "end_level", "turnover"])],
)
def test_the_least_of_one_rank_outweighs_any_amount_of_the_next(graver, lesser):
    slight, vast = (
        [short(graver, -0.01, duration_s=1)],
        [short(lesser, -1e6, duration_s=86_400)] * 9,
    )
    assert is_worse(severities(slight), severities(vast))
    assert least_short([slight, vast], severities) == [vast]


def test_a_hair_less_of_a_shortfall_does_not_pay_for_an_overflow():
    low = short("low_pressure", duration_s=36_000)
    overflowing = [short("low_pressure", duration_s=35_900), short("high_level", duration_s=600)]
    assert least_short([overflowing, [low]], severities) == [[low]]
