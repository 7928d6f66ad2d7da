"""Planning and simulating from Python, without the service."""

from __future__ import annotations

from concurrent.futures import Executor
from dataclasses import replace
from datetime import datetime
from typing import Any, get_args

from ops_service.planning.budget import Budget
from ops_service.planning.combined import make_plan
from ops_service.planning.parallel_search import run_jobs, split
from ops_service.planning.plan import Plan
from ops_service.planning.pumps import planner as pumps
from ops_service.planning.response.planner import as_plan, respond
from ops_service.planning.response.problem import ResponseProblem
from ops_service.reports.hydraulics import as_document
from ops_service.site.load import load_site, site_from_network
from ops_service.site.price_source import with_fetched_prices
from ops_service.site.problems.contamination import emergency_limits, known_problem
from ops_service.site.problems.planning import (
    Planner,
    offline_inputs,
    offline_problem,
    offline_start,
)
from ops_service.site.site import Site
from simulator_twin.hydraulics import simulation
from simulator_twin.hydraulics.indices import Index

__all__ = ["Plan", "Site", "load_site", "plan", "plan_pumps", "simulate", "site_from_network"]


def plan_pumps(
    site: Site,
    *,
    seconds: float | None = None,
    evaluations: int | None = None,
    seed: int = 0,
    method: pumps.Method = "default",
    pareto: Index | None = None,
    day: datetime | None = None,
    executor: Executor | None = None,
) -> Plan:
    """Plans 24 hours from the network file's initial state, as `waterops plan pumps` does."""
    if pareto not in (None, *get_args(Index)):
        raise ValueError(f"pareto must be one of {', '.join(get_args(Index))}, not {pareto!r}")
    site, budget = with_fetched_prices(site, day), Budget.or_default(seconds, evaluations)
    problem = offline_problem(site, offline_start(site, day))
    return pumps.plan_pumps(problem, budget, seed, method, pareto, executor)


def plan(
    site: Site,
    planner: Planner = "all",
    *,
    seconds: float | None = None,
    evaluations: int | None = None,
    seed: int = 0,
    day: datetime | None = None,
    executor: Executor | None = None,
) -> Plan:
    """As `waterops plan` with that planner's name."""
    if planner in ("pumps", "all"):
        site = with_fetched_prices(site, day)
    budget = Budget.or_default(seconds, evaluations)
    if planner == "response":
        return plan_response(site, known_problem(site), budget, seed, "default", executor)
    return make_plan(offline_inputs(site, planner, day), budget, seed, executor=executor)


def plan_response(
    site: Site,
    problem: ResponseProblem,
    budget: Budget,
    seed: int,
    method: str,
    executor: Executor | None,
) -> Plan:
    day = replace(offline_inputs(site, "response").pumps, limits=emergency_limits(site))
    found = run_jobs(respond, split(problem, budget.sooner_by(0.1), seed, method), executor)
    return as_plan(problem, day, found, method)


def simulate(site: Site, *, hours: float | None = None) -> dict[str, Any]:
    """One run under the network's own rules, in the form that `waterops simulate --json` prints."""
    return as_document(
        simulation.simulate(site.model, None if hours is None else round(3600 * hours))
    )
