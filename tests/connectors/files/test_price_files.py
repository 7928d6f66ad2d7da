"""Price files in the layouts of the markets. The price of period k is k + 0.5 per MWh."""

import csv
import io
import itertools
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from connectors.files.prices import parse_prices
from connectors.files.table import Spelling
from connectors.files.text import FileError, content_of, read_content
from connectors.files.times import parse_zone
from tests.support.basics import shared
from tests.support.workbooks import workbook

MADRID = ZoneInfo("Europe/Madrid")
DAYS = pytest.mark.parametrize("day", ["2026-03-02", "2026-03-29", "2026-10-25"])
STEPS = pytest.mark.parametrize("minutes", [60, 15])


def read(content, site="Europe/Madrid", zone=None, **keys):
    content = content if isinstance(content, str | bytes) else "\n".join(content)
    spelling = Spelling(ZoneInfo(site), zone_option="tariff.timezone")
    return parse_prices(content, spelling, zone=zone and parse_zone(zone), **keys)


def periods_of(day, minutes=60, zone=MADRID):
    midnight, step = datetime.fromisoformat(day).replace(tzinfo=zone), timedelta(minutes=minutes)
    start, end = (each.astimezone(UTC) for each in (midnight, midnight + timedelta(days=1)))
    return [
        (start + k * step, start + (k + 1) * step, pytest.approx((k + 0.5) / 1000))
        for k in range((end - start) // step)
    ]


def on_the_clock(periods, zone=MADRID):
    return [(k, a.astimezone(zone), b.astimezone(zone)) for k, (a, b, _) in enumerate(periods)]


def resaved(lines, delimiter=","):
    """By a spreadsheet that took each line for one cell."""
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows([each] for each in lines)
    return text.getvalue()


@pytest.mark.parametrize("day", ["2024-10-06", "2025-04-06"])
@pytest.mark.parametrize("stamp", ["%Y/%m/%d %H:%M:%S", "%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M"])
def test_aemo_keeps_market_time_while_hobart_changes_its_clocks(day, stamp):
    market = parse_zone("+10:00")
    periods = periods_of(day, 5, market)
    lines = ["REGION,SETTLEMENTDATE,TOTALDEMAND,RRP,PERIODTYPE"]
    lines += [f"TAS1,{b:{stamp}},974.15,{k}.5,TRADE" for k, _, b in on_the_clock(periods, market)]
    assert read(lines, "Australia/Hobart") == periods
    assert read(lines, "Australia/Hobart", "+10:00", stamped_at="end", unit="per_mwh") == periods


def omie(day, minutes):
    count = len(periods_of(day, minutes))
    names = [f"H{k // 4 + 1}Q{k % 4 + 1}" if minutes == 15 else str(k + 1) for k in range(count)]
    return [
        f"OMIE - Mercado de electricidad;Fecha Emisión :01/03/2026 - 13:23;;"
        f"{datetime.fromisoformat(day):%d/%m/%Y};Precio del mercado diario (EUR/MWh);;;;",
        "",
        f";{';'.join(names)};",
        "Precio marginal en el sistema español (EUR/MWh);"
        + "".join(f"  {k},50;" for k in range(count)),
        "Precio marginal en el sistema portugués (EUR/MWh);" + "  99,00;" * count,
        "Energía total de compra sistema español (MWh);" + " 17160,7;" * count,
        ";" * (count + 1),
    ]


@DAYS
@STEPS
def test_omie_has_its_periods_across_the_page(day, minutes):
    lines, periods = omie(day, minutes), periods_of(day, minutes)
    assert read(content_of("\r\n".join(lines).encode("cp1252"))) == periods
    assert read(lines, "Europe/Lisbon") == [(a, b, pytest.approx(0.099)) for a, b, _ in periods]
    assert read(lines, "UTC", column="espanol") == periods
    assert read(workbook(OMIE=[line.split(";") for line in lines])) == periods


@DAYS
@STEPS
def test_omie_in_its_short_form(day, minutes):
    periods = periods_of(day, minutes)
    rows = [f"{day.replace('-', ';')};{k + 1};99;{k}.5;" for k in range(len(periods))]
    assert read(["MARGINALPDBC;", *rows, "*"]) == periods


@DAYS
@pytest.mark.parametrize(
    ("minutes", "row"),
    [
        (60, "{a:%d-%m-%Y},{a:%H} - {b:%H},7,{k}.5"),
        (60, '{a:%d-%m-%Y},{a:%H}\xa0-\xa0{b:%H},"7,00","{k},50"'),
        (15, "{a:%d.%m.%Y},{a:%H:%M}-{b:%H:%M},7,{k}.5"),
    ],
)
def test_ranges_of_hours_beside_the_date(day, minutes, row):
    periods, step = periods_of(day, minutes), timedelta(minutes=minutes)
    lines = ["Elspot Prices in EUR/MWh,,,", "Data was last updated 31-10-2026,,,"]
    lines += ["Date,Hours,SYS,FI"]
    lines += [row.format(k=k, a=a, b=a + step) for k, a, _ in on_the_clock(periods)]
    assert read(lines, "Europe/Helsinki") == read(lines, column="FI") == periods
    with pytest.raises(FileError, match=r"tariff\.column to one of: 'SYS', 'FI'"):
        read(lines)


@pytest.mark.parametrize("keys", [{"site": "Europe/Helsinki"}, {"column": "FI"}])
def test_another_area_does_not_stand_in_for_an_empty_one(keys):
    lines = ["Elspot Prices in EUR/MWh", "Date,Hours,SYS,FI", "27-03-2026,00 - 01,36.66,"]
    with pytest.raises(FileError, match="column 'FI' holds no prices"):
        read(lines, **keys)


def test_a_range_may_be_longer_than_an_hour():
    lines = ["date;hours;ct/kWh", "29.03.2026;00-06;8", "29.03.2026;06-22;21", "29.03.2026;22-24;9"]
    assert [(f"{a:%H}-{b:%H}", round(price, 2)) for a, b, price in read(lines)] == [
        ("23-04", 0.08), ("04-20", 0.21), ("20-22", 0.09),
    ]  # fmt: skip


@DAYS
@STEPS
def test_entsoe_as_a_spreadsheet_saves_it(day, minutes):
    periods, step = periods_of(day, minutes), timedelta(minutes=minutes)
    lines = ['MTU (CET/CEST),"Day-ahead Price [EUR/MWh]","Currency","BZN|AT"'] + [
        f'{a:%d.%m.%Y %H:%M} - {a + step:%d.%m.%Y %H:%M},"{k}.5","EUR"'
        for k, a, _ in on_the_clock(periods)
    ]
    with_notes = resaved(lines).replace("\n", ",checked\n")
    in_a_sheet = workbook(Sheet1=[[line] for line in lines])
    for saved in (resaved(lines), resaved(lines, ";"), with_notes, in_a_sheet):
        assert read(saved, "UTC") == periods


@DAYS
@STEPS
def test_times_at_the_end_of_each_period(day, minutes):
    periods = periods_of(day, minutes)
    rows = [f"{b:%Y-%m-%d %H:%M},{k}.5" for k, _, b in on_the_clock(periods)]
    assert read(["time,EUR/MWh", *rows], stamped_at="end") == periods
    assert read(["time,EUR/MWh", *rows[::-1]], "UTC", "Europe/Madrid", stamped_at="end") == periods
    assert read(["Interval ending,EUR/MWh", *rows]) == periods
    rows[-1] = f"{day} 24:00,{len(rows) - 1}.5"
    assert read(["time,EUR/MWh", *rows]) == periods


@DAYS
@STEPS
def test_numbered_periods(day, minutes):
    periods = periods_of(day, minutes)
    rows = [f"{day};{k + 1};{k},5" for k in range(len(periods))]
    assert read(["Prices for tomorrow", "", "Date;Period;Price [EUR/MWh]", *rows]) == periods


def test_the_day_may_stand_in_the_corner():
    _, _, heading, spain, *_ = omie("2026-03-29", 60)
    assert read([f"29/03/2026{heading}", spain]) == periods_of("2026-03-29")


def test_a_row_for_each_day():
    days = ["2026-03-28", "2026-03-29"]
    lines = ["Prices in EUR/MWh", "date," + ",".join(f"H{k + 1}" for k in range(24))]
    lines += [",".join([d, *(f"{k}.5" for k in range(len(periods_of(d))))]) for d in days]
    assert read(lines) == periods_of(days[0]) + periods_of(days[1])


@pytest.mark.parametrize(
    ("first", "key", "settled"),
    [
        ("2026-03-02 01:00", "tariff.stamped_at", {"stamped_at": "start"}),
        ("2026-10-25 00:00", "tariff.timezone", {"zone": "Europe/Madrid"}),
    ],
)
def test_doubtful_times_are_read_as_local_starts_with_a_warning(caplog, first, key, settled):
    start = datetime.fromisoformat(first)
    lines = ["time,EUR/MWh", *(f"{start + timedelta(hours=k)},{k}" for k in range(24))]
    periods = read(lines, **settled)
    assert periods[0][0] == start.replace(tzinfo=MADRID)
    assert not caplog.text
    assert read(lines) == periods
    assert key in caplog.text


@pytest.mark.parametrize(
    ("lines", "keys", "said"),
    [
        (["time (UTC),EUR/MWh", "2026-03-02 00:00,5"], {"zone": "+10:00"}, "those of UTC, but"),
        (["start,EUR/MWh", "2026-03-02 00:00,5"], {"stamped_at": "end"}, "holds the start"),
        (["time,EUR/MWh", "2026-03-29 02:00,5"], {}, "line 2: .* skipped .* tariff.timezone"),
        (["day,hour,EUR/MWh", *(f"2026-03-29,{k + 1},5" for k in range(24))], {}, "has 23 hours"),
        (["day,hour,EUR/MWh", *(f"2026-03-02,{k + 1},5" for k in range(17))], {}, "whole days"),
        (omie("2026-03-02", 60)[2:], {}, "which day are these prices for"),
        (["time,EUR/MWh"], {}, "no row under the heading"),
        ([], {}, "it is empty"),
        (["time,EUR/MWh", "9999-12-31 23:00,5"], {}, "line 2: the year 9999 is out of range"),
    ],
)
def test_times_that_are_missing_or_do_not_fit_are_refused(lines, keys, said):
    with pytest.raises(FileError, match=said):
        read(lines, **keys)


@pytest.mark.parametrize(
    ("name", "site", "count", "start", "first"),
    [
        ("aemo.csv", "Australia/Hobart", 864, "2024-10-04 13:55Z", 0.22),
        ("omie.txt", "Europe/Madrid", 24, "2020-10-21 22:00Z", 39.55),
        ("hour_ranges.csv", "Europe/Helsinki", 95, "2026-03-26 23:00Z", 69.87),
        ("entsoe_resaved.csv", "Europe/Vienna", 72, "2021-12-31 23:00Z", 61.84),
    ],
)
def test_published_files(name, site, count, start, first):
    periods = read(read_content(shared(f"data/prices/{name}")), site)
    assert (len(periods), periods[0][0]) == (count, datetime.fromisoformat(start))
    assert periods[0][2] == pytest.approx(first / 1000)
    assert all(a[1] == b[0] for a, b in itertools.pairwise(periods))
