"""Programs written for a release run on every later one. tests/support/surface.py says how to add a release."""

import json
from pathlib import Path
from typing import Annotated, Literal

import pytest
import typer
from fastapi import FastAPI, Query
from pydantic import ConfigDict, Field, create_model

from tests.support.basics import DATA
from tests.support.surface import Surface, breaks, describe

RELEASES = sorted(DATA.glob("surface-*.json"))


def test_all_that_was_released_is_still_there(tmp_path):
    now = json.loads(describe(tmp_path).as_text())
    assert RELEASES
    found = [
        f"{release.stem}: {each}"
        for release in RELEASES
        for each in breaks(json.loads(release.read_text()), now)
    ]
    assert not found, "\n".join(found)


def judge(add, was, now, complaint):
    """No complaint means that the change breaks nothing."""
    surfaces = Surface(), Surface()
    for surface, version in zip(surfaces, (was, now), strict=True):
        add(surface, version)
    old, new = (json.loads(surface.as_text()) for surface in surfaces)
    assert breaks(old, old) == []
    found = breaks(old, new)
    assert any(complaint in each for each in found) if complaint else not found, found


def number(**limits):
    return Annotated[float, Field(**limits)]


def section(name="Section", **fields):
    return create_model(name, **fields)


@pytest.mark.parametrize(
    ("was", "now", "complaint"),
    [
        (section(a=int), section(b=(int, 0)), "a is gone"),
        (section(a=int), section(a=int, b=int), "b is newly required"),
        (section(a=(int, 0)), section(a=int), "a is newly required"),
        (section(a=(int, 0)), section(a=(int, 1)), "the default was 0"),
        (section(a=(int | None, None)), section(a=(int | None, 1)), "the default was None"),
        (section(a=int), section(a=int, __config__=ConfigDict(extra="forbid")), "no other fields"),
        (list[section(a=float)], list[section(a=int)], "items: a: the type was number"),
        (dict[str, section(a=int)], dict[str, section(b=int)], "values: a is gone"),
        (section(a=int), int, "the type was"),
        (int | None, int, "the type was"),
        (tuple[int, float], tuple[int, int], "item 1: the type was"),
        (Literal["a", "b"], Literal["a"], "the choices were"),
        (str, Literal["a"], "the choices were free"),
        (number(ge=0), number(ge=1), "minimum was 0"),
        (number(ge=0), number(gt=0), "exclusiveMinimum"),
        (float | None, number(le=9) | None, "maximum was None"),
        (str, Annotated[str, Field(max_length=9)], "maxLength"),
        (str, Annotated[str, Field(pattern="a")], "pattern"),
        (section(a=int), section("Renamed", a=(int, 0), b=(int, 0)), None),
        (int, float | None, None),
        (Literal["a"], Literal["a", "b"], None),
        (number(gt=0, le=1), number(ge=0, le=2), None),
    ],
)
def test_a_change_to_a_key_is_judged(was, now, complaint):
    def add(surface, kind):
        surface.takes["site"] = surface.model(section("Site", key=kind))

    judge(add, was, now, complaint)


ANSWER, ORDER = section("Answer", a=Literal["x", "y"], b=int), section("Order", a=int)


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"paths": ["/b"]}, "POST /a is gone"),
        ({"method": "PUT"}, "POST /a is gone"),
        ({"status": 201}, "200 application/json is gone"),
        ({"limit": Query(5, alias="most")}, "query limit is gone"),
        ({"limit": Query()}, "query limit is newly required"),
        ({"limit": Query(5, le=9)}, "maximum"),
        ({"limit": Query(6)}, "the default was 5"),
        ({"takes": section(a=int, b=int)}, "b is newly required"),
        ({"gives": section(a=Literal["x", "y"])}, "b is gone"),
        ({"gives": section(a=Literal["x"], b=int)}, "the choices were"),
        ({"gives": section(a=Literal["x", "y"], b=int | None)}, "the type was integer"),
        ({"gives": section(a=Literal["x", "y", "z"], b=int, c=int)}, None),
        ({"takes": section(a=int, b=(int, 0))}, None),
        ({"paths": ["/a", "/b"]}, None),
    ],
)
def test_a_change_to_a_route_is_judged(change, complaint):
    def add(surface, change):
        usual = {"paths": ["/a"], "method": "POST", "status": 200, "limit": Query(5)}
        version, app = usual | {"takes": ORDER, "gives": ANSWER} | change, FastAPI()
        takes, gives = version["takes"], version["gives"]

        def route(order: takes, limit: int = version["limit"]) -> gives: ...

        for path in version["paths"]:
            app.add_api_route(
                path, route, methods=[version["method"]], status_code=version["status"]
            )
        surface.add_routes(app.openapi())

    judge(add, {}, change, complaint)


Hours = Annotated[int, typer.Option(min=1)]


def command(site: Path, folder: Path, hours: Hours = 24): ...
def swapped(folder: Path, site: Path, hours: Hours = 24): ...
def renamed(site: Path, folder: Path, span: Hours = 24): ...
def required(site: Path, folder: Path, hours: Hours): ...
def shorter(site: Path, folder: Path, hours: Hours = 12): ...
def bounded(site: Path, folder: Path, hours: Annotated[int, typer.Option(min=2)] = 24): ...
def extended(site: Path, folder: Path, hours: float = 24, seed: int = 0): ...
def inserted(site: Path, folder: Path, seed: int = 0, hours: Hours = 24): ...
def by_keyword(site: Path, folder: Path, *, hours: Hours = 24): ...
def by_position(site: Path, /, folder: Path, hours: Hours = 24): ...


CHANGES = [
    (swapped, "position was 1"),
    (renamed, "hours is gone"),
    (required, "hours is newly required"),
    (shorter, "the default was 24"),
    (extended, None),
]


@pytest.mark.parametrize(
    ("now", "complaint"), [*CHANGES, (bounded, "minimum was 1"), (inserted, None)]
)
def test_a_change_to_a_command_is_judged(now, complaint):
    def add(surface, function):
        app = typer.Typer(add_completion=False)
        app.command()(function)
        surface.add_command("run", typer.main.get_command(app))

    judge(add, command, now, complaint)


@pytest.mark.parametrize(
    ("now", "complaint"),
    [
        *CHANGES,
        (inserted, "position was 3"),
        (by_keyword, "position was 3"),
        (by_position, "only by position"),
    ],
)
def test_a_change_to_a_function_is_judged(now, complaint):
    judge(lambda surface, function: surface.add_function("run", function), command, now, complaint)


@pytest.mark.parametrize(
    ("now", "complaint"),
    [
        ("level,name=tank/a/level_m value=1 1000", "InfluxDB estimate is gone"),
        ("estimate,id=tank/a/level_m value=1 1000", "tag name is gone"),
        ("estimate,name=tank/a/level value=1 1000", "tank/*/level_m is gone"),
        ("estimate,name=tank/a/level_m mean=1 1000", "field value is gone"),
        ("estimate,name=tank/a/level_m value=1i 1000", "the type was number"),
        ("estimate,name=tank/a/level_m value=1 1", "time of 4 digits is gone"),
        ('estimate,name=tank/b/level_m,unit=m note="a, b=c",value=2.5 2000', None),
    ],
)
def test_a_change_to_a_point_is_judged(now, complaint):
    was = "estimate,name=tank/a/level_m value=1 1000"
    judge(lambda surface, line: surface.add_points([line]), was, now, complaint)
