"""Measures the product against baselines run beside it.

docs/reference/benchmarks.md has the commands.
"""

import os

for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ.setdefault(name, "1")
