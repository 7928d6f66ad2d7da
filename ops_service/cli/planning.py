"""`plan pumps` and `simulate`."""

from __future__ import annotations

import json
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Annotated, Literal

import typer

from connectors.files.text import FileError
from ops_service import cli
from ops_service.cli.output import NO_PLAN, check_target, finite, say, write_file
from ops_service.cli.sites import Encoding, SitePath
from ops_service.site.schema import DemandModel
from simulator_twin.indices import Index

PLOT_FORMATS = (".png", ".svg", ".pdf")
EXIT_S, PLOT_S = 0.35, 1.5
"""What `--seconds` keeps back for writing the results and ending."""


def pumps(
    site_path: SitePath,
    seconds: Annotated[
        float | None,
        typer.Option(
            min=0.1,
            max=86_400,
            callback=finite,
            help="Wall time. Default 30, unless --evaluations is given.",
        ),
    ] = None,
    evaluations: Annotated[
        int | None,
        typer.Option(min=1, help="Simulations to spend. Alone, it repeats exactly for a seed."),
    ] = None,
    method: Annotated[
        Literal["default", "aco"], typer.Option(help="aco is the published ant colony.")
    ] = "default",
    seed: Annotated[int, typer.Option(min=0)] = 0,
    pareto: Annotated[
        Index | None, typer.Option(help="Trace cost against this index; the plan is the knee.")
    ] = None,
    day: Annotated[
        datetime | None,
        typer.Option(formats=["%Y-%m-%d"], help="The date, for price files and holds."),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(help="Write the plan here, and explain it on standard output.")
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(help="Draw the plan, or the front, to a .png, .svg or .pdf.")
    ] = None,
    export_inp: Annotated[
        Path | None, typer.Option(help="Write a file that runs the plan in EPANET.")
    ] = None,
) -> None:
    """Schedule the pumps for the least cost.

    Without --out, the plan's JSON goes to standard output.
    """
    from ops_service.live.workers import end_pool, process_pool
    from ops_service.offline import DEFAULT_SECONDS
    from ops_service.planning.budget import Budget
    from ops_service.planning.pumps.planner import LANES, plan_pumps
    from ops_service.reports.plan_inp import check_exportable, plan_as_inp
    from ops_service.reports.plan_text import explain
    from ops_service.site.load import load_site
    from ops_service.site.problems import offline_problem, offline_start
    from ops_service.site.site import beside
    from simulator_twin.model import file_start

    site = load_site(site_path)
    for target in (out, plot, export_inp):
        check_target(target, site_path, beside(site_path, site.keys.network))
    if plot and plot.suffix.lower() not in PLOT_FORMATS:
        raise FileError(f"{plot}: end the name with one of {', '.join(PLOT_FORMATS)}")
    if export_inp:
        check_exportable(site.model)
    if seconds is None and evaluations is None:
        seconds = DEFAULT_SECONDS
    deadline = None if seconds is None else cli.STARTED + seconds - EXIT_S - PLOT_S * bool(plot)
    start = offline_start(site, day)
    dated = start != file_start(site.network, site.zone)
    when = f"{start.astimezone(site.zone):{'%Y-%m-%d ' * dated}%H:%M}"
    say(f"Planning the pumps for 24 hours from {when}")
    problem, pool = offline_problem(site, start), process_pool(LANES, fork=True)
    try:
        plan = plan_pumps(problem, Budget(deadline, evaluations), seed, method, pareto, pool)
    finally:
        end_pool(pool)
    if out:
        write_file(out, plan.model_dump_json(indent=1) + "\n")
        print(explain(plan))
    else:
        print(plan.model_dump_json())
        say(explain(plan))
    if export_inp:
        write_file(export_inp, plan_as_inp(plan, site.model))
    if plot:
        from ops_service.reports import plan_plot

        plan_plot.plot(plan, site, plot)
    if plan.shortfalls:
        raise typer.Exit(NO_PLAN)


def simulate(
    network: Annotated[
        Path,
        typer.Argument(help="An EPANET .inp file, or a site file for its hydraulics and leakage."),
    ],
    hours: Annotated[
        float | None,
        typer.Option(
            min=0,
            max=87_600,
            callback=finite,
            help="0 is a snapshot. Default: the file's duration.",
        ),
    ] = None,
    demand_model: Annotated[DemandModel | None, typer.Option(help="Default: the file's.")] = None,
    required_pressure_m: Annotated[
        float | None,
        typer.Option(min=0.1, max=1000, callback=finite, help="For full demand. Default 30."),
    ] = None,
    demand_factor: Annotated[
        float,
        typer.Option(min=0, max=100, callback=finite, help="Multiplies every consumer's demand."),
    ] = 1.0,
    method: Annotated[
        Literal["default", "pso"],
        typer.Option(help="pso is the published swarm solver, for small networks."),
    ] = "default",
    as_json: Annotated[
        bool, typer.Option("--json", help="Print every pressure, demand and flow.")
    ] = False,
    encoding: Encoding = None,
) -> None:
    """Run the hydraulics once, under the network's own rules."""
    from ops_service.reports import hydraulics
    from ops_service.site.load import load_site, read_network
    from simulator_twin import simulation
    from simulator_twin.model import Model

    model = (
        load_site(network).model
        if network.suffix.lower() == ".toml"
        else Model(read_network(network, encoding))
    )
    chosen, names = demand_model or model.demand_model, model.network.node_ids
    if chosen is None and (required_pressure_m or method == "pso"):
        raise typer.BadParameter(
            "--required-pressure-m and --method need a --demand-model, such as wagner"
        )
    model = replace(
        model,
        demand_model=chosen,
        required_pressure_m=required_pressure_m or model.required_pressure_m,
        swarm=method == "pso",
        demand_factors={
            names[k]: demand_factor for k in model.network.consumers if demand_factor != 1
        },
    )
    results = simulation.simulate(model, None if hours is None else round(3600 * hours))
    for warning in hydraulics.warnings(results):
        say(f"warning: {warning}")
    print(json.dumps(hydraulics.as_document(results)) if as_json else hydraulics.as_text(results))
