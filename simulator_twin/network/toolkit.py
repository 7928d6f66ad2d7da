"""The EPANET 2.3 toolkit: one project in memory, in litres per second and metres."""

from __future__ import annotations

import ctypes
import os
import re
import tempfile
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any

import epanet
from epanet_plus import EpanetConstants

EN: Any = type(
    "EN", (), {k[3:]: v for k, v in vars(EpanetConstants).items() if k.startswith("EN_")}
)
"""The toolkit's constants, without their prefix."""

raw: Any = epanet
"""The unchecked functions, for inner loops. Each returns (error code, results...)."""

FIRST_ERROR_CODE = 100  # lower codes are warnings
KW_PER_HP = 0.7457


class NetworkError(ValueError):
    """A network file, or something asked of it, is wrong."""


class SolverError(RuntimeError):
    """EPANET could not compute the hydraulics."""


def _direct(name: str, *argument_types: Any) -> Callable[..., int]:
    function = getattr(ctypes.PyDLL(epanet.__file__), name)
    function.argtypes = [ctypes.c_void_p, *argument_types]
    return function  # type: ignore[no-any-return]


# These are called in the C library itself. In epanet-plus 0.3 the bulk getters never free
# their arrays, getthenaction truncates the setting, setpremisevalue drops its value and
# getstatistic cannot be called.
read_nodes = _direct("EN_getnodevalues", ctypes.c_int, ctypes.c_void_p)
read_links = _direct("EN_getlinkvalues", ctypes.c_int, ctypes.c_void_p)
_get_then_action = _direct("EN_getthenaction", ctypes.c_int, ctypes.c_int, *[ctypes.c_void_p] * 3)
_get_statistic = _direct("EN_getstatistic", ctypes.c_int, ctypes.c_void_p)
_set_premise_value = _direct("EN_setpremisevalue", ctypes.c_int, ctypes.c_int, ctypes.c_double)


def error_text(code: int) -> str:
    return str(epanet.EN_geterror(code)[1])


def _close(handle: int, closers: list[Callable[[int], object]]) -> None:
    for close in closers:
        close(handle)


class Project:
    """An open project. `project.getnodeid(1)` calls EN_getnodeid and raises on an error."""

    def __init__(self, text: str) -> None:
        self.handle: int = epanet.EN_createproject()[1]
        self._closers: list[Callable[[int], object]] = [epanet.EN_deleteproject]
        weakref.finalize(self, _close, self.handle, self._closers)
        # A scratch copy keeps the user's path and encoding away from the C library.
        with tempfile.TemporaryDirectory(prefix="waterops-") as folder:
            path = Path(folder, "network.inp")
            path.write_text(text, encoding="utf-8", newline="\n")
            if epanet.EN_open(self.handle, str(path), os.devnull, "")[0] >= FIRST_ERROR_CODE:
                raise NetworkError(explain_refusal(text))
        self.setstatusreport(0)
        self.setreport("MESSAGES NO")
        self.file_units: int = self.getflowunits()
        self.file_pressure_units = int(self.getoption(EN.PRESS_UNITS))
        self._use_metric_units()

    def __getattr__(self, name: str) -> Callable[..., Any]:
        function, handle = getattr(epanet, f"EN_{name}"), self.handle

        def checked(*arguments: Any) -> Any:
            code, *results = function(handle, *arguments)
            if code >= FIRST_ERROR_CODE:
                raise SolverError(f"{error_text(code)} (in {name})")
            return results[0] if len(results) == 1 else results

        setattr(self, name, checked)
        return checked

    def restart_quality(self) -> None:
        """The solver stays open after a run: closing it frees lists that hydraulics still reads."""
        if epanet.EN_closeQ in self._closers:
            self.closeQ()
        else:
            self._closers.insert(0, epanet.EN_closeQ)
        self.openQ()
        self.initQ(EN.NOSAVE)

    def getthenaction(self, rule: int, action: int) -> list[Any]:
        results: list[Any] = [ctypes.c_int(), ctypes.c_int(), ctypes.c_double()]
        _get_then_action(self.handle, rule, action, *map(ctypes.byref, results))
        return [result.value for result in results]

    def getstatistic(self, kind: int) -> float:
        value = ctypes.c_double()
        _get_statistic(self.handle, kind, ctypes.byref(value))
        return value.value

    def setpremisevalue(self, rule: int, premise: int, value: float) -> None:
        _set_premise_value(self.handle, rule, premise, value)

    def use_file_units(self) -> None:
        """For reading values as the file would have them. The project is then not fit to run."""
        self.setflowunits(self.file_units)
        self.setoption(EN.PRESS_UNITS, self.file_pressure_units)

    def _use_metric_units(self) -> None:
        self.setflowunits(EN.LPS)
        self.setoption(EN.PRESS_UNITS, EN.METERS)
        # Whatever the file's units, EPANET holds a constant power as horsepower, and in metric
        # units it then reads that as kilowatts.
        for link in range(1, self.getcount(EN.LINKCOUNT) + 1):
            if self.getlinktype(link) == EN.PUMP:
                horsepower = self.getlinkvalue(link, EN.PUMP_POWER)
                if horsepower > 0:
                    self.setlinkvalue(link, EN.PUMP_POWER, horsepower * KW_PER_HP)


def explain_refusal(text: str) -> str:
    """Why EPANET will not open or solve a file, with the lines at fault."""
    handle = epanet.EN_createproject()[1]
    with tempfile.TemporaryDirectory(prefix="waterops-") as folder:
        path, report = Path(folder, "network.inp"), Path(folder, "report.txt")
        path.write_text(text, encoding="utf-8", newline="\n")
        code = epanet.EN_open(handle, str(path), str(report), "")[0]
        if code < FIRST_ERROR_CODE:
            code = epanet.EN_openH(handle)[0]
        epanet.EN_close(handle)
        epanet.EN_deleteproject(handle)
        said = [line.strip() for line in report.read_text("utf-8", "replace").splitlines()]
    rows = [line.split(";")[0].split() for line in text.split("\n")]
    causes = []
    for line, following in zip(said, [*said[1:], ""], strict=True):
        found = re.match(r"(?:Input )?Error (\d+): *(.*)", line)
        if not found or found[1] == "200":
            continue
        cause = found[2].rstrip(":")
        quoted = following.split(";")[0].split() if line.endswith(":") else []
        if quoted in rows and quoted:
            # A duplicate is at fault where it appears last.
            at = (
                len(rows) - rows[::-1].index(quoted)
                if found[1] == "215"
                else rows.index(quoted) + 1
            )
            cause = f"line {at}: {cause}: {' '.join(quoted)}"
        elif named := [n for n, row in enumerate(rows, 1) if row[:1] == cause.split()[-1:]]:
            cause = f"line {named[0]}: {cause}"
        causes.append(cause)
    return first_few(causes) or error_text(code)


def first_few(causes: list[str]) -> str:
    return "; ".join(causes[:5]) + (f"; and {len(causes) - 5} more" if len(causes) > 5 else "")
