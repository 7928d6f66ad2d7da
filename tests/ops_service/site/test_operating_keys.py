import pytest

from ops_service.site.errors import SiteError
from ops_service.site.load import load_site
from tests.support.basics import hill_site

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
