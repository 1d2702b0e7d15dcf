from pathlib import Path

from setuptools import find_packages, setup

HERE = Path(__file__).parent
VERSION = (HERE / "crossmix" / "_version.py").read_text().split('"')[1]

PLOT = ["matplotlib>=3.8"]
SKLEARN = ["scikit-learn>=1.4"]
DASK = ["dask[dataframe]>=2024.12", "distributed>=2024.12", "pyarrow>=16"]

setup(
    name="crossmix",
    version=VERSION,
    description="Regression with crossed random effects, in time linear in the rows",
    long_description=(HERE / "README.rst").read_text(encoding="utf-8"),
    long_description_content_type="text/x-rst",
    license="BSD-3-Clause",
    python_requires=">=3.10",
    packages=[*find_packages(include=["crossmix", "crossmix.*"]), "crossmix.data_files"],
    package_dir={"crossmix": "crossmix", "crossmix.data_files": "datasets"},
    package_data={"crossmix": ["py.typed"], "crossmix.data_files": ["*.csv.xz", "README.rst"]},
    install_requires=[
        "numpy>=1.26",
        "scipy>=1.12",
        "pandas>=2.2",
        "patsy>=1.0.1",
        "statsmodels>=0.14.4",
        "numba>=0.60",
        "threadpoolctl>=3.5",
        "tqdm>=4.60",
        "narwhals>=1.36",
        "cloudpickle>=3.0",
    ],
    extras_require={
        "plot": PLOT,
        "dask": DASK,
        "sklearn": SKLEARN,
        "test": [
            "pytest>=8",
            "pytest-xdist>=3.2",
            "polars>=1.21",
            "joblib>=1.3",
            "psutil",
            *PLOT,
            *DASK,
            *SKLEARN,
        ],
        "docs": ["sphinx>=7.3", "docutils>=0.21", "furo", "sphinx-copybutton", *SKLEARN],
        "lint": ["ruff", "mypy"],
        "bench": ["gpboost", "mixedlm", "glmm", "psutil", "qdldl", "tabmat", *PLOT, *DASK],
    },
    classifiers=[
        "Intended Audience :: Science/Research",
        "Programming Language :: Python :: 3",
        "Topic :: Scientific/Engineering :: Mathematics",
        "Typing :: Typed",
    ],
)
