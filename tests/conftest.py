import gc
import os
import sys

import pytest

# The tests run side by side, and small dense matrices gain nothing from BLAS's threads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Otherwise each process that a test starts would compile the whole package's Python again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
sys.dont_write_bytecode = False
os.environ["MPLBACKEND"] = "Agg"
# Numba, pandas and Dask keep millions of objects, which the collector would often look through.
gc.set_threshold(50_000, 20, 20)


@pytest.fixture(params=["numpy", "kernels"])
def either_path(request, monkeypatch):
    """Small models are summed and factorized by NumPy, and others by the compiled kernels."""
    if request.param == "kernels":
        for name, module in list(sys.modules.items()):
            if name.startswith("crossmix.") and hasattr(module, "FEW_ROWS"):
                monkeypatch.setattr(module, "FEW_ROWS", 0)
        monkeypatch.setattr("crossmix.shards.per_level._FEW_LEVELS", 0)
