import io
import zipfile
from datetime import UTC, datetime, timedelta

import pytest

from connectors.files import workbook as workbooks
from connectors.files.history import read_history
from connectors.files.prices import parse_prices
from connectors.files.table import Spelling
from connectors.files.text import FileError
from tests.support.workbooks import workbook

NOON = datetime.fromisoformat("2025-03-04 12:00")
TIMES = [NOON + timedelta(minutes=10 * k) for k in range(3)]
VALUES = [1.234, 1234.5, -2]
RECORD = [["time", "flow"], *zip(TIMES, VALUES, strict=True)]
EXPECTED = [(at.replace(tzinfo=UTC).timestamp(), value) for at, value in RECORD[1:]]


@pytest.fixture
def read(tmp_path):
    def read(data, is_weather=False, **spelling):
        (path := tmp_path / "record.xlsx").write_bytes(data)
        history = read_history(path, Spelling(**spelling), is_weather)
        read.notices = history.notices
        return {n: list(zip(s.times_s, s.values, strict=True)) for n, s in history.series.items()}

    return read


def repacked(data, name, edit):
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(out := io.BytesIO(), "w") as new:
        for part in old.namelist():
            xml = old.read(part)
            new.writestr(part, edit(xml) if part.endswith(name) else xml, zipfile.ZIP_DEFLATED)
    return out.getvalue()


@pytest.mark.parametrize(
    "rows",
    [
        RECORD,
        [["Report of 2025-04-01"], [], *([None, *row] for row in RECORD), [None, "Total", 9]],
        [["Date", "Time", "flow"], *([at.date(), at.time(), value] for at, value in RECORD[1:])],
        [["time", "flow"], *([f"{at:%d.%m.%Y %H:%M}", f"{v}".replace(".", ",")] for at, v in RECORD[1:])],
        [["time", "flow"], *([45720.5 + k / 144, value] for k, value in enumerate(VALUES))],
        [["tag", "time", "value"], *(["flow", *row] for row in RECORD[1:])],
    ],
    ids=["plain", "titles", "two columns", "text", "day numbers", "long"],
)  # fmt: skip
def test_a_sheet_reads_as_its_csv_would(read, rows):
    assert read(workbook(Sheet1=rows)) == {"flow": EXPECTED}


def test_numbers_beside_text_keep_their_decimal_point(read):
    rows = [RECORD[0], RECORD[1], [TIMES[1], "1234,5"], RECORD[3]]
    assert read(workbook(Sheet1=rows)) == {"flow": EXPECTED}


def test_formulas_give_their_saved_values_and_a_merged_date_serves_its_rows(read):
    def edit(book, sheet):
        sheet.merge_range("A2:A4", NOON.date(), book.add_format({"num_format": "dd/mm/yyyy"}))
        sheet.write_formula("C3", "=C2*2", value=1234.5)
        sheet.write_formula("C4", "=1/0", value="#DIV/0!")

    rows = [["Date", "Time", "flow"], *([None, at.time(), 1.234] for at in TIMES)]
    assert read(workbook(edit=edit, Sheet1=rows)) == {"flow": EXPECTED[:2]}


def test_the_choice_of_a_sheet(read):
    def sheet(name, count):
        return [["time", name], *RECORD[1 : count + 1]]

    data = workbook(
        Notes=[["Exported by", "night shift"]],
        Old=sheet("old", 3),
        Short=sheet("short", 1),
        Flows=sheet("flow", 2),
        Weather=sheet("rain", 3),
        hidden=["Old"],
    )
    assert list(read(data)) == ["flow"]
    assert read.notices == ["sheet 'Flows' is read, and not 'Short'; --sheet names another"]
    assert list(read(data, is_weather=True)) == ["rain"]
    assert list(read(data, sheet="old")) == ["old"]
    with pytest.raises(FileError, match="no sheet 'New'; set --sheet to one of: 'Notes', 'Old'"):
        read(data, sheet="New")
    with pytest.raises(FileError, match="sheet 'Notes': found no column of dates"):
        read(data, sheet="Notes")


def test_prices_come_from_the_one_sheet_that_has_them():
    prices = [["time", "Price (EUR/MWh)"], *RECORD[1:]]
    found = parse_prices(workbook(Flows=RECORD, Market=prices), Spelling())
    assert [1000 * price for _, _, price in found] == pytest.approx(VALUES)
    with pytest.raises(FileError, match=r"which sheet holds the prices.*'North', 'South'"):
        parse_prices(workbook(North=prices, South=prices), Spelling())


def test_a_fault_is_placed_by_sheet_and_row(read):
    with pytest.raises(FileError, match=r"record\.xlsx: sheet 'Log': line 7: there is no day 31"):
        read(workbook(Log=[[], [], *RECORD, ["2025-02-31 00:00", 1]]))


def test_what_is_no_whole_workbook_is_refused(read):
    whole = workbook(Sheet1=RECORD)
    with zipfile.ZipFile(archive := io.BytesIO(), "w") as packing:
        packing.writestr("record.csv", "time,flow\n2025-03-04 12:00,1\n")
    for data in (
        whole[:2000],
        archive.getvalue(),
        repacked(whole, "sheet1.xml", lambda x: x[:500]),
    ):
        with pytest.raises(FileError, match="damaged, cut short or no workbook"):
            read(data)
    with pytest.raises(FileError, match="protected by a password"):
        read(b"\xd0\xcf\x11\xe0" + "EncryptedPackage".encode("utf-16-le"))


def test_limits_are_checked_before_a_sheet_is_unpacked(read, monkeypatch):
    stray = workbook(edit=lambda _, sheet: sheet.write("XFD1000", 1), Sheet1=RECORD)
    with pytest.raises(FileError, match=r"span 16,384,000 cells.*stray cell"):
        read(stray)
    monkeypatch.setattr(workbooks, "MAX_UNPACKED_BYTES", 2**20)
    padded = repacked(workbook(Sheet1=RECORD), "sheet1.xml", lambda xml: xml + b" " * 2**21)
    one_long_text = workbook(Sheet1=[*RECORD, *[["x" * 30_000]] * 70])
    for data in (padded, one_long_text):
        assert len(data) < 20_000
        with pytest.raises(FileError, match="it unpacks to 2 MiB, and the limit is 1"):
            read(data)


def test_an_opendocument_sheet_and_its_repeated_cells(read):
    def document(repeats):
        cell = "<table:table-cell office:value-type={}><text:p>{}</text:p></table:table-cell>"
        rows = [cell.format('"string"', "time") + cell.format('"string"', "flow")] + [
            cell.format(f'"date" office:date-value="{at.isoformat()}"', "")
            + cell.format(f'"float" office:value="{value}" {repeats}', "")
            for at, value in RECORD[1:]
        ]
        table = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
        with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
            archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
            archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
            archive.writestr("content.xml", f'<table:table table:name="Log">{table}</table:table>')
        return data.getvalue()

    assert read(document("")) == {"flow": EXPECTED}
    with pytest.raises(FileError, match="the limit is 10,000,000"):
        read(document('table:number-columns-repeated="9000000"'))
