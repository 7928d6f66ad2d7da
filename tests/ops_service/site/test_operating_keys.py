from datetime import datetime

import pytest

from ops_service.site.errors import SiteError
from ops_service.site.load import load_site
from ops_service.site.problems.operating import is_capped
from ops_service.site.problems.planning import offline_problem, offline_start
from ops_service.site.review.commissioning import warnings
from tests.support.basics import HILL, MONDAY, hill_site

STATION = '[stations.a]\npumps = ["lift"]\n'


@pytest.mark.parametrize(
    ("more", "said"),
    [
        ("[sources.wel]", "line 2: sources.wel: .*did you mean 'well'.*list its outlets"),
        ('[sources.works]\nlinks = ["risin"]', "line 3: sources.works.links: .*did you mean 'rising'"),
        ('[sources.works]\nlinks = ["rising", "rising"]', "'rising' is listed twice"),
        ("[sources.well]\nmin_flow_lps = 9\nmax_flow_lps = 8", "must not be below min_flow_lps"),
        ("[sources.well]\nmin_flow_lps = 10\ndaily_licence_m3 = 800", "alone takes 864 m3 a day"),
        ("[sources.well]\ndrawn = { on = 2026-03-02, m3 = 5 }", "give that too"),
        ('[sources.well]\nlicence_year_starts = "April"', 'as in "04-01"'),
        ("[sources.well]\ncost_per_m3 = -1", "line 3: sources.well.cost_per_m3"),
        ('[stations.a]\npumps = ["main"]', "no pump 'main'"),
        (STATION + 'windows = [{ start = "16:00", end = "16:00", max_power_kw = 0 }]', "end at another time"),
        (STATION + "windows = [{ start = 16, end = 18, max_power_kw = 0 }]", 'as in "16:00"'),
        (STATION + 'windows = [{ start = "16:00", end = 2026-03-02T18:00:00, max_power_kw = 0 }]', "both with a date"),
        ('[pumps]\nvalves = ["main"]', "shutting 'main' cuts consumer 'village' off"),
        ('[pumps]\nvalves = ["gone"]', "line 3: pumps.valves: .*'gone'"),
        ('[pumps]\nvalves = ["rising"]\n[pressure]\nvalves = ["rising"]', "only one of them can work it"),
    ],
)  # fmt: skip
def test_mistakes_are_named(tmp_path, more, said):
    with pytest.raises(SiteError, match=said):
        load_site(hill_site(tmp_path, more))


def test_an_outlet_that_is_drawn_backwards_is_named(tmp_path):
    (tmp_path / "a.inp").write_text(HILL.read_text().replace("outlet   hill ", "hill outlet "))
    (tmp_path / "site.toml").write_text('network = "a.inp"\nsources.works.links = ["rising"]')
    assert "m3 towards source works" in str(list(warnings(load_site(tmp_path / "site.toml"))))


def test_a_window_that_begins_in_the_skipped_hour_is_kept(tmp_path):
    window = 'windows = [{ start = "02:30", end = "03:15", max_power_kw = 0 }]'
    site = load_site(hill_site(tmp_path, f'timezone = "Europe/Rome"\n{STATION}{window}'))
    problem = offline_problem(site, offline_start(site, datetime(2026, 3, 29)))
    found = problem.operating.stations[0].windows[0]
    assert found.from_s <= 2 * 3600 < found.until_s == 2 * 3600 + 900
    assert [is_capped(site, "a", MONDAY.replace(hour=hour)) for hour in (1, 2, 3)] == [0, 1, 0]


def test_a_reading_from_after_the_plans_day_gets_a_notice(tmp_path):
    keys = "[sources.well]\nyearly_licence_m3 = 900000\ndrawn = { on = 2026-04-01, m3 = 5 }"
    (notice,) = offline_problem(load_site(hill_site(tmp_path, keys)), MONDAY).notices
    assert "is dated 2026-04-01, after this plan's day" in notice
