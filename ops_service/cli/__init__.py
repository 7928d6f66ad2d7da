"""The `waterops` command."""

from __future__ import annotations

import os
import sys
import time

STARTED = time.time()


def main() -> None:
    # The matrices are small and the cores are for the planners, so BLAS threads only get in the
    # way.
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    from ops_service.cli.app import run

    run()
