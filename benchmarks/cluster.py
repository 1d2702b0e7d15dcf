"""The cost model of a Dask fit, against measurement on a local cluster of two workers."""

import tempfile
import time

import dask.dataframe as dd
import numpy as np
import psutil
from distributed import Client

import crossmix as cm
from benchmarks.cases import NETFLIX, write_netflix
from crossmix.runtime.arrays import LANES

ROWS, NUMERIC_COLUMNS, WORKERS, SWEEPS = 8_000_000, 9, 2, 10


def loopback_bytes():
    return psutil.net_io_counters(pernic=True)["lo"].bytes_sent


def held_bytes(shard):
    arrays = [*vars(shard).values(), *vars(shard.rows).values(), *vars(shard.rows.fixed).values()]
    return sum(each.nbytes for each in arrays if isinstance(each, np.ndarray))


def main(folder):
    write_netflix(ROWS, folder)
    start = time.perf_counter()
    fit = cm.gls(NETFLIX, dd.read_parquet(folder)).fit()
    print(
        f"REML on {ROWS:,} rows: {time.perf_counter() - start:.1f} s, "
        f"{fit.history.sweeps.iloc[-1]:.0f} sweeps"
    )
    with fit._details.fitted() as (_, estimate):
        system = estimate.solution.system
    columns = -(-(len(fit.params) + 1) // LANES) * LANES
    stored = ROWS * (24 + 4 * NUMERIC_COLUMNS) + 8 * system.layout.lead.levels * (columns + 3)
    print(f"shards: {system.shards.sum(held_bytes) / 1e6:.0f} MB, modelled {stored / 1e6:.0f} MB")
    block, before = np.random.default_rng(0).normal(size=(system.size, columns)), loopback_bytes()
    start = time.perf_counter()
    for _ in range(SWEEPS):
        system.multiply(block)
    moved, shards = (loopback_bytes() - before) / SWEEPS, len(system.shards.parts)
    bound = block.nbytes * (WORKERS + 3 + shards * 8 / 7)
    print(
        f"a sweep: {(time.perf_counter() - start) / SWEEPS:.2f} s on {shards} shards, with a "
        f"block of {block.nbytes / 1e6:.2f} MB"
    )
    print(f"moved: {moved / 1e6:.1f} MB, modelled at most {bound / 1e6:.1f} MB")


if __name__ == "__main__":
    settings = {
        "n_workers": WORKERS,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with Client(**settings), tempfile.TemporaryDirectory() as temporary:
        main(temporary)
