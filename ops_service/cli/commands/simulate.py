"""`waterops simulate`."""

from __future__ import annotations

import json
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal

import typer

from ops_service.cli.options import Encoding
from ops_service.cli.output import finite, say
from ops_service.site.schema.site_file import DemandModel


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
    from simulator_twin.hydraulics import simulation
    from simulator_twin.network.model import Model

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
