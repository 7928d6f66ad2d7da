import itertools
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st

from connectors.files.history import read_history
from connectors.files.numbers import parse_number
from connectors.files.prices import parse_prices
from connectors.files.table import Spelling
from connectors.files.text import FileError, read_text
from tests.support.basics import shared

ROME = Spelling(ZoneInfo("Europe/Rome"))
NOON = datetime(2025, 3, 14, 11, tzinfo=UTC)


def read(tmp_path, text, spelling=ROME, encoding="utf-8"):
    (tmp_path / "h.csv").write_text(text, encoding=encoding)
    found = read_history(tmp_path / "h.csv", spelling).series
    return {
        name: list(zip((s.times_s - NOON.timestamp()) / 3600, s.values, strict=True))
        for name, s in found.items()
    }


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "time,débit\n2025-03-14 12:00,1.5\n2025-03-14 13:00,1234.5\n",
        "Zeit;débit\r\n14.03.2025 12:00;1,5\r\n14.03.2025 13:00;1.234,5\r\n",
        'Export of 2025-04-01\n\nTIME,débit\n,L/s\n3/14/2025 12:00 PM,1.5\n\n3/14/2025 1:00 PM,"1,234.5"\nTotal,1236\n',
        "Date\tTime\tdébit\n14-Mar-25\t13:00\t1234.5\n14-Mar-25\t12:00\t1.5\n",
        "timestamp,débit\n1741950000000,1.5\n1741953600000,1234.5\n",
        "time,débit,débit quality\n2025-03-14T11:00Z,1.5,Good\n2025-03-14T12:00Z,1234.5,Good\n2025-03-14T13:00Z,9,Bad\n",
        "TagName,DateTime,Value,Quality\ndébit,14/03/2025 12:00,1.5,192\ndébit,14/03/2025 12:30,7,0\ndébit,14/03/2025 13:00,1234.5,192\n",
        '"VarName";"TimeString";"VarValue";"Validity"\n"débit";"14.03.2025 12:00:00";1,5;1\n"débit";"14.03.2025 13:00:00";1234,5;1\n"$RT_OFF$";"14.03.2025 13:00:01";0;2\n"$RT_COUNT$";4;;\n',
        "#datatype,string,long,dateTime:RFC3339,dateTime:RFC3339,double,string,string\n#default,_result,,,,,,\n,result,table,_start,_time,_value,_field,name\n,,0,2025-01-01T00:00:00Z,2025-03-14T11:00:00Z,1.5,value,débit\n\n#datatype,string\n,result,table,_start,_time,_value,_field,name\n,,1,2025-01-01T00:00:00Z,2025-03-14T12:00:00Z,1234.5,value,débit\n",
    ],
)  # fmt: skip
def test_every_spelling_reads_alike(tmp_path, text, encoding):
    assert read(tmp_path, text, encoding=encoding) == {"débit": [(0, 1.5), (1, 1234.5)]}


@pytest.mark.parametrize("order", [1, -1])
def test_the_repeated_autumn_hour_is_two_hours(tmp_path, order):
    rows = [f"26/10/2025 {hour}:00,{k}" for k, hour in enumerate(["01", "02", "02", "03"])]
    points = read(tmp_path, "\n".join(["time,a", *rows[::order]]))["a"]
    assert [(hours - points[0][0], value) for hours, value in points] == [(k, k) for k in range(4)]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("time,a\n01/02/2025 00:00,1\n", "line 2: .* --date-order"),
        ('time,a\n2025-02-01,"1,234"\n', "line 2: 1,234 .* --decimal"),
        ("time,a\n2025-03-30 02:30,1\n", "line 2: the clocks of Europe/Rome skipped .* --timezone"),
        ("time,a\n2025-02-01,1\n2025-02-31,2\n", "line 3: there is no day 31"),
        ("time,a\n2025-02-01,1\n2025-02-0x,2\n", "line 3: '2025-02-0x' is not a date"),
        ("time,a\n2025-02-01,1,5\n", "line 2 has more cells"),
        ("time,a,a\n2025-02-01,1,2\n", "two columns"),
        ("2025-02-01,1\n2025-02-02,2\n", "no heading"),
        ("a,b\n1,2\n", "no column of dates"),
        ("", "no column of dates"),
        ("PK\x03\x04", "workbook"),
    ],
)
def test_what_cannot_be_read_is_refused_with_the_mend(tmp_path, text, said):
    with pytest.raises(FileError, match=said):
        read(tmp_path, text)


def test_a_code_page_in_doubt_is_said_to_be(tmp_path, caplog):
    (tmp_path / "a.txt").write_text("one\nнасос", encoding="cp1251")
    assert read_text(tmp_path / "a.txt", "cp1251") == "one\nнасос"
    assert not caplog.text
    read_text(tmp_path / "a.txt")
    assert "line 2 is not UTF-8" in caplog.text
    with pytest.raises(FileError, match="save the file as UTF-8"):
        read_text(tmp_path / "a.txt", sure=True)


def test_the_option_settles_an_ambiguous_date(tmp_path):
    text = "time,a\n03/04/2025 00:00,1\n"
    dmy, mdy = (
        read(tmp_path, text, Spelling(date_order=order))["a"][0][0] for order in ("dmy", "mdy")
    )
    assert dmy - mdy == 30 * 24


@given(st.decimals(-(10**9), 10**9, places=2), st.booleans())
def test_numbers_round_trip(number, with_comma):
    text = f"{number:,}"
    if with_comma:
        text = text.translate(str.maketrans(",.", ".,"))
    assert parse_number(text, "," if with_comma else ".") == float(number)


def test_prices_across_the_spring_change():
    text = (
        '"MTU (CET/CEST)";"Day-ahead Price [EUR/MWh]"\n'
        '"30.03.2025 01:00 - 30.03.2025 02:00";"50,5"\n"30.03.2025 02:00 - 30.03.2025 03:00";""\n'
        '"30.03.2025 03:00 - 30.03.2025 04:00";"-4,0"\n"30.03.2025 04:00 - 30.03.2025 05:00";"-"\n'
    )
    start, hour = datetime(2025, 3, 30, tzinfo=UTC), timedelta(hours=1)
    assert parse_prices(text, Spelling()) == [
        (start, start + hour, pytest.approx(0.0505)),
        (start + hour, start + 2 * hour, pytest.approx(-0.004)),
    ]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("time,price\n2025-01-01 00:00,5\n", "tariff.unit"),
        ("time,North EUR/MWh,South EUR/MWh\n2025-01-01 00:00,5,6\n", "tariff.column"),
        ("time,EUR/MWh\n2025-01-01 00:00,5\n2025-01-01 01:00,5x\n", "line 3: '5x' is not a price"),
        (
            "time,EUR/MWh\n2025-01-01 00:00,5\n2025-01-01 00:00,6\n",
            "line 3: a second, different price",
        ),
    ],
)
def test_unclear_prices_are_refused(text, said):
    with pytest.raises(FileError, match=said):
        parse_prices(text, Spelling())


@pytest.mark.parametrize(
    ("name", "count", "first"),
    [("entsoe_hourly", 71, 69.3), ("entsoe_15min", 292, 5.37), ("smard", 73, 115.29)],
)
def test_published_price_files(name, count, first):
    periods = parse_prices(read_text(shared(f"data/prices/{name}.csv")), Spelling())
    assert (len(periods), periods[0][2]) == (count, pytest.approx(first / 1000))
    assert all(a[1] == b[0] for a, b in itertools.pairwise(periods))
