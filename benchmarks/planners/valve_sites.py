"""Site files for the larger valve and rotation trials, made from public networks."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from scipy.cluster.vq import kmeans2

from ops_service.site.load import read_network
from ops_service.site.proposal.site_file import toml_list


def write_sites(shared: Path, folder: Path) -> None:
    def write(name: str, network: str, text: str) -> None:
        path = (shared / f"networks/{network}.inp").resolve().as_posix()
        (folder / f"{name}.toml").write_text(f'network = "{path}"\n{text}\n')

    leakage = "[leakage]\ncoefficient_lps_per_km = 0.01\n"
    write("siting-modena", "modena", f"[limits]\nmin_pressure_m = 15\n{leakage}")
    write(
        "pressure-ltown",
        "ltown",
        f"[limits]\nmin_pressure_m = 20\n{leakage.replace('0.01', '0.002')}"
        '[pressure]\nvalves = ["PRV-1", "PRV-2", "PRV-3"]\nobjective = "leakage"',
    )
    write("rotation-biws", "biws", "[rotation]\navailable_share = 1.0\nmax_outage_hours = 2")

    modena = read_network(shared / "networks/modena.inp")
    labels = kmeans2(modena.coordinates[modena.consumers], 12, minit="++", seed=0)[1]
    names = np.array(modena.node_ids)[modena.consumers]
    zones = (f"zones.z{k}.nodes = {toml_list(names[labels == k].tolist())}" for k in range(12))
    write(
        "rotation-modena",
        "modena",
        '[hydraulics]\ndemand_model = "shirzad"\n'
        "[rotation]\navailable_share = 0.6\nmax_outage_hours = 2\n" + "\n".join(zones),
    )
