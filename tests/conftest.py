import os

# The tests run side by side, and small dense matrices gain nothing from BLAS's threads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"
