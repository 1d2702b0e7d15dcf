"""The same fit from Parquet files, on one machine and then on a local Dask cluster."""

import tempfile

import dask.dataframe as dd
from distributed import Client

import crossmix as cm

FORMULA = "y ~ x1 + (1|row) + (1|col)"

if __name__ == "__main__":  # The cluster's workers import this file.
    with tempfile.TemporaryDirectory() as folder:
        dd.from_pandas(cm.datasets.simulate(100_000), npartitions=4).to_parquet(folder)

        fit = cm.gls(FORMULA, folder).fit()
        print(fit.vcomp, sum((batch**2).sum() for batch in fit.resid))

        with Client(n_workers=2, threads_per_worker=1, dashboard_address=None):
            fit = cm.gls(FORMULA, dd.read_parquet(folder)).fit()
            print(fit.vcomp, (fit.resid**2).sum().compute())
