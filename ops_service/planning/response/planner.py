"""The response planner: a tactic, what it achieves, and what fewer operations would."""

from __future__ import annotations

import contextlib
import time
from dataclasses import dataclass, replace

import numpy as np

from ops_service.planning.budget import Spent
from ops_service.planning.figures import ResponseFigures, ResponseOutcome, TradeOff
from ops_service.planning.margins import level_margins, pressure_margins
from ops_service.planning.parallel_search import SearchJob
from ops_service.planning.plan import Margin, Plan
from ops_service.planning.pumps.problem import PumpProblem
from ops_service.planning.pumps.verification.verifier import Verifier
from ops_service.planning.response.evaluation import Evaluator, Tried
from ops_service.planning.response.ga import evolve
from ops_service.planning.response.harm_models import (
    Hydraulics,
    KnownSourceModel,
    LikelySourcesModel,
    MeanSourceModel,
)
from ops_service.planning.response.problem import Harm, ResponseProblem
from ops_service.planning.response.search import POLISHING, anneal, search
from simulator_twin.network.elements import Network
from simulator_twin.network.model import Action
from simulator_twin.quality.transport import Flows, Transport

# The values here, and the unnamed factors in this module, were chosen by judgement.
EXACT_SHARE = 0.08
"""For a known source, this last share of the budget goes to EPANET's own water quality."""
MOST_TRADE_OFFS = 8
"""The most points reported on the trade-off between operations and harm."""
RECOVERY_LEAD_SHARE, FIXED_LEAD_SHARE = 0.8, 0.45
"""Of the budget, for each kind of simpler problem in `_search_from_simpler`."""
SERVED_MARGIN = 0.01
"""The share of the demand allowed to go unserved that a search on long steps leaves unused."""


@dataclass(frozen=True)
class Response:
    """Times count from the start of the response."""

    actions: list[Action]
    figures: ResponseFigures
    shortfalls: list[Margin]
    loss: float
    evaluations: int
    is_worth_changing: bool
    standing: ResponseOutcome | None = None
    """Of the problem's `standing` actions."""


def respond(job: SearchJob[ResponseProblem]) -> Response:
    problem, rng = job.problem, job.random()
    likely, began = LikelySourcesModel(problem), time.time()
    final = KnownSourceModel(problem) if problem.known else likely
    evaluator = Evaluator(problem, final, job.budget)
    budget = evaluator.budget = job.budget.sooner_by(
        min(
            (time.time() - began) * (3 if problem.known else MOST_TRADE_OFFS + 2),
            0.4 * job.budget.seconds_left(),
        )
    )
    front: list[Tried] = []
    searched = evaluator
    if not problem.levers or not problem.max_operations:
        pass
    elif job.method == "ga":
        evolve(evaluator, rng)
    elif problem.objective != "mass":
        _search_from_simpler(evaluator, job.number, rng)
    else:
        share = 1 - EXACT_SHARE if problem.known else 1
        searched = rough = Evaluator(
            problem, MeanSourceModel(_with_room(problem)), budget.part(share)
        )
        search(rough, rng)
        front = rough.front()
        evaluator.evaluations = rough.evaluations
        if problem.known:
            _take_first_sound(evaluator, front)
            with contextlib.suppress(Spent):
                for each in reversed(front):
                    evaluator(each.tactic)
                anneal(evaluator, np.arange(len(problem.levers)), rng, POLISHING)
            front = []

    # The search's own figure for the mass is of all the sources; `final` takes only some.
    def outcome(tried: Tried) -> ResponseOutcome:
        harm = replace(evaluator.ignoring_budget(tried.tactic).harm, mass_kg=tried.harm.mass_kg)
        return _outcome(problem, harm)

    front = front or evaluator.front()
    best, actions = front[-1], problem.actions(front[-1].tactic)
    picks = np.unique(np.linspace(0, len(front) - 1, MOST_TRADE_OFFS).round().astype(int))
    points = [
        TradeOff(
            operations=front[k].operations,
            actions=problem.actions(front[k].tactic),
            **outcome(front[k]).model_dump(),
        )
        for k in picks
    ]
    figures = ResponseFigures(
        objective=problem.objective,
        operations=best.operations,
        no_action=outcome(front[0]),
        trade_off=points,
        **outcome(best).model_dump(),
    )
    return Response(
        actions,
        figures,
        _shortfalls(problem, likely.hydraulics, actions, figures),
        best.loss,
        evaluator.evaluations,
        searched.is_worth_changing,
        outcome(searched.standing) if searched.standing else None,
    )


def _take_first_sound(evaluator: Evaluator, front: list[Tried]) -> None:
    """Even with the budget spent, so that what a search on another model found is not lost.

    Where the two models disagree about its valves and pumps, its hydrants alone may still serve.
    """
    problem = evaluator.problem
    is_hydrant = np.array([[lever.kind == "hydrant_flow"] for lever in problem.levers])
    for each in reversed(front):
        if evaluator.ignoring_budget(each.tactic).harm.breach:
            evaluator.ignoring_budget(np.where(is_hydrant, each.tactic, problem.idle))
        if evaluator.best is not evaluator.idle:
            return


def warm_up(network: Network) -> None:
    """Has the transport compiled in this process, so that no incident waits for that."""
    from simulator_twin.quality.plug_flow import Contents

    links, nodes = (np.zeros((1, len(ids))) for ids in (network.link_ids, network.node_ids))
    Contents.clean(network).after(np.ones(1, dtype=np.int64), links, nodes, nodes, 1)
    Transport(network, Flows(1, links + 1, nodes, nodes)).backward(nodes[:, :, None])


def _search_from_simpler(evaluator: Evaluator, job: int, rng: np.random.Generator) -> None:
    """Searches a simpler problem first, and then the real one from its best tactics.

    Few moves change the time to recovery, so for that objective consumer-hours lead the way.
    For consumer-hours, every second job begins with actions fixed for the whole horizon, of which
    there are far fewer to try.
    """
    problem = simpler = evaluator.problem
    if problem.objective == "recovery":
        simpler, share = replace(problem, objective="nodes"), RECOVERY_LEAD_SHARE
    elif problem.objective == "nodes" and job % 2 and problem.periods > 1:
        simpler, share = replace(problem, period_s=problem.scenario.horizon_s), FIXED_LEAD_SHARE
    if simpler is not problem:
        first = Evaluator(
            replace(simpler, standing=None), evaluator.harm_model, evaluator.budget.part(share)
        )
        search(first, rng)
        evaluator.evaluations += first.evaluations
        for each in first.front()[-3:]:
            evaluator.ignoring_budget(problem.tactic(simpler.actions(each.tactic)))
    search(evaluator, rng)


def _with_room(problem: ResponseProblem) -> ResponseProblem:
    """For a search on long steps, so that what it finds holds on short ones too."""
    served = problem.min_served + SERVED_MARGIN * (1 - problem.min_served)
    return replace(problem, min_served=served)


def as_plan(problem: ResponseProblem, day: PumpProblem, found: list[Response], method: str) -> Plan:
    """For a known source: the best response, on the file's day and verified like any plan."""
    assert problem.known is not None
    best, respond_s = min(found, key=lambda each: each.loss), problem.known.respond_s

    def later(actions: list[Action]) -> list[Action]:
        return [replace(action, at_s=action.at_s + respond_s) for action in actions]

    actions = later(best.actions)
    day = replace(day, conditions=replace(day.conditions, given=actions))
    plan = Verifier(day).verify(np.zeros((0, day.slots)), method)
    points = [
        each.model_copy(update={"actions": later(each.actions)}) for each in best.figures.trade_off
    ]
    served = [each for each in best.shortfalls if each.limit == "served"]
    return plan.model_copy(
        update={
            "actions": actions,
            "response": best.figures.model_copy(update={"trade_off": points}),
            "shortfalls": [*plan.shortfalls, *served],
            "own_rules": None,
            "notices": [*plan.notices, *best.figures.notices],
            "evaluations": sum(each.evaluations for each in found),
        }
    )


def _outcome(problem: ResponseProblem, harm: Harm) -> ResponseOutcome:
    return ResponseOutcome(
        mass_kg=round(harm.mass_kg, 4),
        node_hours=round(harm.node_hours, 2),
        recovery_minutes=round(harm.recovery_s / 60, 1) if harm.recovers >= 0.5 else None,
        recovery_chance=round(harm.recovers, 3),
        served_share=round(harm.served_share, 5),
    )


def _shortfalls(
    problem: ResponseProblem,
    hydraulics: Hydraulics,
    actions: list[Action],
    figures: ResponseFigures,
) -> list[Margin]:
    limits, trace = problem.scenario.limits, hydraulics.run(actions)
    found = [
        m for m in (*level_margins(trace, limits), *pressure_margins(trace, limits)) if m.amount < 0
    ]
    if (spare := round(figures.served_share - problem.min_served, 5)) < 0:
        text = (
            f"{figures.served_share:.1%} of the demand is served, against {problem.min_served:.1%}"
        )
        found.append(
            Margin(asset="consumers", limit="served", at_s=0, amount=spare, unit="share", text=text)
        )
    return found
