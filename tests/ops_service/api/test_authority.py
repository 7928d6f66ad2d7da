"""Who may give which order stands in one table, which every route uses."""

import re
from pathlib import Path

import pytest

from ops_service import api
from ops_service.api.app import PREFIX, _with_routes
from ops_service.api.authority import ORDERS
from ops_service.rehearsal.demo_networks import DemoNetwork
from ops_service.rehearsal.demo_routes import demo_routes
from tests.support.basics import HILL
from tests.support.control.sites import DISTRICT

SESSION = {"sign_in", "sign_out"}
"""These are open to everybody, and give no order."""


@pytest.fixture(scope="module")
def routes():
    """By name: the method and the path of each that is not a GET, the demo's too."""
    paths = _with_routes(demo_routes(None, DemoNetwork(HILL))).openapi()["paths"]
    return {
        operation["operationId"]: (method, re.sub(r"\{.*?\}", "1", path.removeprefix(PREFIX)))
        for path, operations in paths.items()
        for method, operation in operations.items()
        if method != "get" and operation["operationId"] not in SESSION
    }


@pytest.fixture
async def bench(start):
    return await start(DISTRICT, {"lift": 1})


async def statuses(bench, routes, headers):
    """Each body is invalid, so an order that is admitted does nothing either."""
    return {
        name: (await bench.api.request(*route, headers=headers, json={"by": 0})).status_code
        for name, route in routes.items()
        if not route[1].startswith("/demo")
    }


def test_the_table_covers_every_route_that_is_not_a_get(routes):
    assert len(routes) > 20
    assert set(routes) <= set(ORDERS)


def test_the_table_has_no_entry_that_nothing_asks_for(routes):
    sources = "".join(path.read_text() for path in Path(api.__file__).parent.rglob("*.py"))
    asked_within = set(re.findall(r'authorise\(request, "(\w+)"\)', sources))
    assert set(ORDERS) == set(routes) | asked_within


def test_only_a_person_may_lift_an_isolation_or_decide_on_an_incident():
    for_people = {name for name, authority in ORDERS.items() if authority.person_only}
    assert for_people == {
        "lift_isolation",
        "approve_proposal",
        "approve_step",
        "move_incident",
        "reset_learning",
    }


async def test_no_order_is_taken_from_a_stranger_or_a_viewer(bench, routes):
    viewer = bench.token("viewer")
    assert set((await statuses(bench, routes, {})).values()) == {401}
    assert set((await statuses(bench, routes, viewer)).values()) == {403}


@pytest.mark.long
@pytest.mark.parametrize("role", ["operator", "administrator"])
async def test_a_token_is_refused_exactly_the_orders_that_the_table_denies_it(bench, routes, role):
    found = await statuses(bench, routes, bench.token(role))
    denied = {n for n in found if ORDERS[n].person_only or ORDERS[n].role not in ("operator", role)}
    assert {name for name, status in found.items() if status == 403} == denied
    assert {found[name] for name in found.keys() - denied} <= {400, 404, 422}


async def test_an_administrators_token_is_refused_the_routes_that_are_for_people(bench, routes):
    for_people = {name: route for name, route in routes.items() if ORDERS[name].person_only}
    assert set((await statuses(bench, for_people, bench.token("administrator"))).values()) == {403}


async def test_a_token_may_order_an_isolation_and_may_not_lift_it(bench):
    bench.api.headers.update(bench.token("administrator"))
    hold = await bench.isolate("trunk")
    await bench.send("DELETE", f"/holds/{hold['id']}", 403)
    await bench.run(10)
    assert bench.written("trunk_isolation") == [1]
    assert (await bench.shown("trunk"))["isolated"]


async def test_a_route_that_is_not_in_the_table_is_refused_to_everybody(bench, monkeypatch):
    monkeypatch.delitem(ORDERS, "set_mode")
    await bench.send("PUT", "/mode", 403, mode="advisory")
    assert (await bench.get("/mode"))["mode"] == "automatic"
