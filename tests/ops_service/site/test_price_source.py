"""The keys of a tariff's source, and one reading of its URL."""

import base64
import gzip
import json
import logging
import socket
from datetime import timedelta

import pytest

from connectors.price_feed import download
from ops_service import load_site, plan_pumps, site_from_network
from ops_service.site.errors import SiteError
from ops_service.site.price_source import with_fetched_prices
from tests.support.basics import HILL, MONDAY, hill_site
from tests.support.peers import command, make_authority
from tests.support.price_server import price_server, price_text
from tests.support.workbooks import workbook

TOKEN = "t0ken-of-the-portal"
TEXT = price_text([50, 80])


@pytest.fixture
def server():
    with price_server() as served:
        yield served


def fetched(url, **keys):
    site = site_from_network(HILL, tariff={"url": url, **keys})
    return [round(1000 * each.per_kwh) for each in with_fetched_prices(site, MONDAY).price_series]


def test_a_file_in_its_own_zone_with_times_at_the_ends(tmp_path):
    sheet = [["time", "price"], ["2026-03-02 10:30", 50], ["2026-03-02 11:00", 80]]
    (tmp_path / "p.xlsx").write_bytes(workbook(Old=sheet[:2], New=sheet))
    keys = (
        'file = "p.xlsx", sheet = "New", unit = "per_mwh", timezone = "+10:00", stamped_at = "end"'
    )
    site = load_site(hill_site(tmp_path, f'timezone = "Australia/Hobart"\ntariff = {{ {keys} }}'))
    half = timedelta(minutes=30)
    assert site.price_series == ((MONDAY, MONDAY + half, 0.05), (MONDAY + half, MONDAY + 2 * half, 0.08))  # fmt: skip


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"timezone": "Hobart"}, "tariff.timezone: .*Europe/Madrid"),
        ({"url": "http://127.0.0.1/p", "file": "p.csv"}, "give file or url, not both"),
        ({"secret_env": "A"}, "secret_env has no effect without url"),
        ({"url": "http://127.0.0.1/p", "username": "me"}, "without secret_env"),
        ({"url": "ftp://127.0.0.1/p"}, "write it as https://HOST/PATH"),
        ({"url": f"http://me:{TOKEN}@127.0.0.1/p"}, "no login in it"),
        ({"url": "http://127.0.0.1/{day}"}, "only {date}"),
        ({"url": "http://127.0.0.1/p", "ca_file": "ca.pem"}, "no effect without TLS"),
    ],
)
def test_keys_that_cannot_work_are_refused(keys, said):
    with pytest.raises(SiteError, match=said) as refusal:
        site_from_network(HILL, tariff=keys)
    assert TOKEN not in str(refusal.value)


def test_text_a_workbook_a_packed_answer_and_a_redirection(server):
    server.answers = {
        "/text": TEXT.encode("utf-16"),
        "/book": workbook(Sheet1=[line.split(",") for line in TEXT.splitlines()]),
        "/packed": (200, {"Content-Encoding": "gzip"}, gzip.compress(TEXT.encode())),
        "/moved": (302, {"Location": "/text"}, ""),
    }
    for path in server.answers:
        assert fetched(server.url + path) == [50, 80]


@pytest.mark.parametrize(
    ("tomorrow", "prices"),
    [
        (price_text([70], MONDAY + timedelta(days=1)), [50, 80, 70]),
        (404, [50, 80]),
        (price_text([]), [50, 80]),
        (price_text(["N/A"], MONDAY + timedelta(days=1)), [50, 80]),
    ],
    ids=["published", "not found", "no rows", "no prices"],
)
def test_an_address_with_a_date_is_asked_for_today_and_tomorrow(server, tomorrow, prices):
    server.answers = {"/2026/20260302.csv": TEXT, "/2026/20260303.csv": tomorrow}
    assert fetched(server.url + "/{date:%Y}/{date:%Y%m%d}.csv") == prices


@pytest.mark.parametrize(
    ("keys", "header", "value"),
    [
        ({}, "Authorization", f"Bearer {TOKEN}"),
        ({"secret_header": "X-Key"}, "X-Key", TOKEN),
        ({"username": "me"}, "Authorization", "Basic " + base64.b64encode(f"me:{TOKEN}".encode()).decode()),
    ],
)  # fmt: skip
def test_a_secret_is_sent_in_a_header(server, monkeypatch, keys, header, value):
    monkeypatch.setenv("PRICE_TOKEN", TOKEN)
    server.answers["/p"] = TEXT
    assert fetched(server.url + "/p", secret_env="PRICE_TOKEN", **keys) == [50, 80]
    assert server.asked[0][1][header] == value


@pytest.mark.parametrize(
    ("answer", "said"),
    [
        (503, "it answered 503"),
        (401, "it answered 401; check the token"),
        ("", "its answer is empty"),
        ("<html>Sign in</html>", "a web page, XML or JSON"),
        (price_text([f"bad token {TOKEN}"]), r"line 2: 'bad token \*\*\*' is not a price"),
        ((200, {"Content-Length": 999}, TEXT), "cut short"),
        (gzip.compress(TEXT.encode())[:-12], "cut short"),
        (b"0" * (2**20 + 1), "over the limit of 1 MiB"),
        (gzip.compress(b"0" * 2**21), "over the limit of 1 MiB"),
        ((302, {"Location": "/p"}, ""), "redirects more than 5 times"),
    ],
    ids=range(10),
)
def test_a_bad_answer_is_named_and_the_token_is_not(server, monkeypatch, caplog, answer, said):
    caplog.set_level(logging.DEBUG)
    monkeypatch.setattr(download, "MAX_BYTES", 2**20)
    server.answers["/p"] = answer
    with pytest.raises(SiteError, match=f"tariff.url: .*{said}") as refusal:
        fetched(f"{server.url}/p?token={TOKEN}")
    assert TOKEN not in str(refusal.value) + caplog.text


def test_a_redirection_to_another_server_is_not_followed(server):
    with price_server() as other, pytest.raises(SiteError, match="redirects to another server"):
        server.answers["/p"] = (302, {"Location": other.url}, "")
        fetched(server.url + "/p")
    assert other.asked == []


def test_a_server_that_is_silent_or_away(server):
    server.may_answer.clear()
    with pytest.raises(SiteError, match=r"no whole answer in 0\.05 s"):
        fetched(server.url, timeout_seconds=0.05)
    with socket.socket() as away, pytest.raises(SiteError, match="cannot be reached"):
        away.bind(("127.0.0.1", 0))
        fetched(f"http://127.0.0.1:{away.getsockname()[1]}/p")


def test_a_private_authority_must_be_named(tmp_path):
    make_authority(tmp_path)
    with price_server(tmp_path) as server:
        server.answers["/p"] = TEXT
        assert fetched(server.url + "/p", ca_file=str(tmp_path / "ca.pem")) == [50, 80]
        with pytest.raises(SiteError, match=r"not trusted.*tariff\.ca_file"):
            fetched(server.url + "/p")


@pytest.mark.long
def test_the_commands_and_the_python_api_ask_the_url(tmp_path, server, capsys, monkeypatch):
    server.answers["/p"] = price_text([300] * 12 + [10] * 12)
    path = hill_site(tmp_path, 'tariff.url_env = "PRICE_URL"')
    assert "PRICE_URL is not set" in command(capsys, "check", path, status=2).err
    monkeypatch.setenv("PRICE_URL", server.url + "/p")
    assert "no price" not in command(capsys, "check", path).out
    assert server.asked == []
    said = command(capsys, "check", path, "--connect", status=2).out
    assert "tariff.url: 24 prices, 2026-03-02 00:00 to 2026-03-03 00:00 UTC; all are in the past" in said  # fmt: skip
    found = [plan_pumps(load_site(path), evaluations=20).prices_per_kwh]
    for planner in ("pumps", "all"):
        plan = json.loads(command(capsys, "plan", planner, path, "--evaluations", 20).out)
        found.append(plan["prices_per_kwh"])
    assert [(each[0], each[-2]) for each in found] == [pytest.approx((0.3, 0.01))] * 3
