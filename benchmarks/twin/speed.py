"""The default pressure-driven solver beside the swarm, and estimation beside one day's
simulation.
"""

from __future__ import annotations

import tempfile
import timeit
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path
from typing import get_args

import numpy as np

from benchmarks.referee import options
from ops_service.rehearsal.field_servers import make_plant
from ops_service.rehearsal.site_file import write_rehearsal_site
from ops_service.reports.tables import table
from ops_service.site.load import load_site, read_network
from ops_service.site.schema.site_file import DemandModel
from ops_service.site.twin_setup import make_twin
from simulator_twin.estimation.sensors import POSITIONS
from simulator_twin.estimation.tracker import Switch
from simulator_twin.hydraulics.engine import Engine
from simulator_twin.network.model import Model


def solvers(shared: Path) -> None:
    network, rows = read_network(shared / "networks/fourloop.inp"), []
    for relation in get_args(DemandModel)[1:]:
        model = Model(network, demand_model=relation)
        runs = [partial(Engine(each).run, [], 0) for each in (model, replace(model, swarm=True))]
        ours, swarm = (
            np.median(timeit.repeat(run, number=1, repeat=n))
            for run, n in zip(runs, (25, 3), strict=True)
        )
        apart = np.ptp([run().pressures_m(network.consumers) for run in runs], axis=0).max()
        rows.append(
            (
                relation,
                f"{1000 * ours:.2f}",
                f"{1000 * swarm:.0f}",
                f"{swarm / ours:.0f}x",
                f"{apart:.3f}",
            )
        )
    print(table(("Relation", "Default, ms", "Swarm, ms", "Faster", "Apart, m"), rows))


def estimation(shared: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        site = load_site(write_rehearsal_site(shared / "networks/net6.inp", Path(folder), 0, 300))
    plant, twin, seconds = make_plant(site, datetime(2026, 3, 2, tzinfo=UTC)), make_twin(site), []
    for _ in range(25):
        values = plant.read(site.sensors)
        switches = [
            Switch(plant.now, s.place(site.network), s.position(values[s.name]))
            for s in site.sensors
            if s.measure in POSITIONS
        ]
        readings = {name: (plant.now, value) for name, value in values.items()}
        seconds.append(timeit.timeit(partial(twin.update, plant.now, readings, switches), number=1))
        plant.advance(plant.now + timedelta(minutes=5))
    day = timeit.timeit(partial(Engine(site.model).run, [], 86_400), number=1)
    print(
        f"Net6, {len(site.sensors)} sensors: an estimate takes {np.median(seconds):.2f} s, at most "
        f"{max(seconds):.2f}; that is {np.median(seconds) / day:.1f} of a day's simulation"
    )


if __name__ == "__main__":
    folder = options(__doc__).parse_args().shared
    solvers(folder)
    estimation(folder)
