"""What the planning commands share: their options, their workers and their output."""

from __future__ import annotations

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

import typer

from connectors.files.text import FileError
from ops_service import cli
from ops_service.cli.output import (
    BAD_INPUT,
    FAILED,
    NO_PLAN,
    check_target,
    finite,
    say,
    warn_of_model,
    write_file,
)
from ops_service.cli.progress import SearchWatch, is_watched, progress_bar

if TYPE_CHECKING:
    from ops_service.planning.budget import Budget
    from ops_service.planning.plan import Plan
    from ops_service.site.site import Site

Result = TypeVar("Result")

PLOT_FORMATS = (".png", ".svg", ".pdf")
EXIT_S, PLOT_S = 0.35, 1.5
"""What `--seconds` keeps back for writing the results and ending."""

Seconds = Annotated[
    float | None,
    typer.Option(
        min=0.1,
        max=86_400,
        callback=finite,
        help="Wall time. Default 30, unless --evaluations is given.",
    ),
]
Evaluations = Annotated[
    int | None,
    typer.Option(min=1, help="Simulations to spend. Alone, it repeats exactly for a seed."),
]
Seed = Annotated[int, typer.Option(min=0)]
Day = Annotated[
    datetime | None,
    typer.Option(formats=["%Y-%m-%d"], help="The date, for price files, holds and timetables."),
]
Out = Annotated[
    Path | None, typer.Option(help="Write the plan here, and explain it on standard output.")
]
Plot = Annotated[Path | None, typer.Option(help="Draw the plan to a .png, .svg or .pdf.")]
CrewSheet = Annotated[
    Path | None, typer.Option(help="Write fixed settings as a printable HTML page.")
]


def open_site(site_path: Path, plot: Path | None, *outputs: Path | None) -> Site:
    """Loads the site, and refuses outputs that could not be written once the work is done."""
    from ops_service.site.load import load_site
    from ops_service.site.site import beside

    site, named = load_site(site_path), [each for each in (plot, *outputs) if each]
    for target in named:
        check_target(target, site_path, beside(site_path, site.keys.network))
        if [each.resolve() for each in named].count(target.resolve()) > 1:
            raise FileError(f"{target}: two outputs have this name; give each its own")
    if plot and plot.suffix.lower() not in PLOT_FORMATS:
        raise FileError(f"{plot}: end the name with one of {', '.join(PLOT_FORMATS)}")
    warn_of_model(site)
    return site


def search(
    site: Site,
    planner: Callable[[Budget, Executor], Result],
    seconds: float | None,
    evaluations: int | None,
    plot: Path | None,
) -> Result:
    """Runs a planner on the site's workers, within the command's budget."""
    budget = _budget(seconds, evaluations, plot)
    watch = SearchWatch(budget)
    with (
        _workers(site, watch if is_watched() else None) as pool,
        progress_bar("Searching", watch.share, watch.note),
    ):
        return planner(budget, pool)


def _budget(seconds: float | None, evaluations: int | None, plot: Path | None) -> Budget:
    """The seconds count from the start of the process."""
    from ops_service.planning.budget import Budget

    kept_s = time.time() - cli.STARTED + EXIT_S + PLOT_S * bool(plot)
    return Budget.or_default(seconds, evaluations).sooner_by(kept_s)


@contextlib.contextmanager
def _workers(site: Site, watch: SearchWatch | None) -> Iterator[Executor]:
    from ops_service.live.workers.cluster import ClusterError, ClusterSetupError
    from ops_service.live.workers.pools import end_pool, open_cluster, process_pool
    from ops_service.planning.parallel_search import SEARCH_JOBS

    try:
        with contextlib.ExitStack() as stack:
            if (address := site.keys.planning.cluster) is None:
                pool = process_pool(SEARCH_JOBS, fork=True, watcher=watch)
                stack.callback(end_pool, pool)
                if watch:  # the workers must be forked before the bar starts its thread
                    pool.submit(int).result()
                yield pool
            else:
                cluster = open_cluster(address)
                stack.callback(cluster.shutdown, cancel_futures=True)
                yield cluster
    except ClusterError as error:
        say(f"error: {error}")
        raise typer.Exit(BAD_INPUT if isinstance(error, ClusterSetupError) else FAILED) from None
    except BrokenExecutor:
        say("error: a worker process died, perhaps for lack of memory")
        raise typer.Exit(FAILED) from None


def deliver(plan: Plan, site: Site, out: Path | None, plot: Path | None) -> None:
    """Comes last: it ends the command if the plan falls short."""
    from ops_service.reports.plan_text import explain

    if out:
        write_file(out, plan.model_dump_json(indent=1) + "\n")
        print(explain(plan, site.network.times.start_clock_s))
    elif sys.stdout.isatty():
        print(explain(plan, site.network.times.start_clock_s))
        say("\nTo keep the plan as JSON, add --out FILE.")
    else:
        print(plan.model_dump_json())
        say(explain(plan, site.network.times.start_clock_s))
    if plot:
        from ops_service.reports import plan_plot

        plan_plot.plot(plan, site, plot)
    if plan.shortfalls:
        raise typer.Exit(NO_PLAN)
