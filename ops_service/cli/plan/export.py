"""The `--export-inp` option of the planning commands."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ops_service.cli.output import say, write_file

if TYPE_CHECKING:
    from ops_service.planning.plan import Plan
    from ops_service.site.site import Site

ExportInp = Annotated[Path | None, typer.Option(help="Write a file that runs the plan in EPANET.")]


def check_export(site: Site, path: Path | None, cuts_supply: bool = False) -> None:
    """Refuses, before the search, a plan that EPANET could not run."""
    if path:
        from ops_service.reports.plan_inp import check_exportable

        check_exportable(site.model, cuts_supply)


def export(plan: Plan, site: Site, path: Path | None) -> None:
    if path:
        from ops_service.reports.plan_inp import plan_as_inp

        exported = plan_as_inp(plan.actions, plan.horizon_s, site.model)
        write_file(path, exported.data)
        for note in exported.notes:
            say(f"warning: {path}: {note}")
