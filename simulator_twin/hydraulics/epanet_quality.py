"""Runs EPANET's water quality beside an engine's hydraulics: water age, or one contaminant."""

from __future__ import annotations

from simulator_twin.network.elements import Network
from simulator_twin.network.toolkit import EN, Project, raw

MG_PER_MINUTE_PER_G_PER_S = 60_000
"""EPANET takes a mass source in mg per minute."""
TOLERANCE_MG_PER_L = 1e-4
"""EPANET merges parcels of water whose concentrations differ by less. Chosen by judgement."""


class Quality:
    def __init__(self, project: Project, network: Network) -> None:
        self._project, self._network = project, network
        self._step_s = self._own_step_s = project.gettimeparam(EN.QUALSTEP)
        self._is_clean = False
        self.is_running = False

    def start_age(self) -> None:
        p = self._project
        if p.getqualtype()[0] != EN.AGE:
            p.setqualtype(EN.AGE, "", "", "")
            for index in range(1, len(self._network.node_ids) + 1):
                p.setnodevalue(index, EN.INITQUAL, 0)
        self._is_clean = False
        self._start(self._own_step_s)

    def start_contaminant(self, step_s: int) -> None:
        """Replaces the file's chemistry with a contaminant that starts at 0 and does not decay."""
        p, network = self._project, self._network
        if not self._is_clean:
            p.setqualtype(EN.CHEM, "contaminant", "mg/L", "")
            p.setoption(EN.TOLERANCE, TOLERANCE_MG_PER_L)
            for tank in network.tanks:
                p.setnodevalue(tank.node + 1, EN.TANK_KBULK, 0)
            for index in range(1, len(network.link_ids) + 1):
                p.setlinkvalue(index, EN.KBULK, 0)
                p.setlinkvalue(index, EN.KWALL, 0)
            self._is_clean = True
        for index in range(1, len(network.node_ids) + 1):
            for quantity in (EN.INITQUAL, EN.SOURCEQUAL, EN.SOURCEPAT):
                p.setnodevalue(index, quantity, 0)
        self._start(step_s)

    def inject(self, node: int, g_per_s: float) -> None:
        g_per_s = max(g_per_s, 1e-15)  # at 0, a reservoir would stay as it last was
        self._project.setnodevalue(node + 1, EN.SOURCETYPE, EN.MASS)
        self._project.setnodevalue(node + 1, EN.SOURCEQUAL, g_per_s * MG_PER_MINUTE_PER_G_PER_S)

    def solve(self, file_time_s: int) -> None:
        raw.EN_settimeparam(self._project.handle, EN.QTIME, file_time_s)
        raw.EN_runQ(self._project.handle)

    def step(self) -> None:
        raw.EN_settimeparam(self._project.handle, EN.QUALSTEP, self._step_s)
        raw.EN_nextQ(self._project.handle)

    def _start(self, step_s: int) -> None:
        self._project.restart_quality()
        self._step_s, self.is_running = step_s, True
