"""Times crossmix beside its peers, and prints ratios and peak memory."""

import argparse
import os
import platform
import shutil
import subprocess
import sys
from importlib import metadata
from pathlib import Path

from benchmarks import chart, designs, families, questions, small, speed, structures

SECTIONS = (
    small.SECTIONS
    | designs.SECTIONS
    | families.SECTIONS
    | questions.SECTIONS
    | structures.SECTIONS
    | speed.SECTIONS
    | chart.SECTIONS
)
PACKAGES = (
    "crossmix",
    "numpy",
    "scipy",
    "pandas",
    "numba",
    "statsmodels",
    "gpboost",
    "mixedlm",
    "glmm",
)


def describe_machine():
    info = Path("/proc/cpuinfo")
    text = info.read_text() if info.exists() else ""
    names = [line.split(": ")[1] for line in text.splitlines() if line.startswith("model name")]
    vectors = next((kind for kind in ("avx512f", "avx2") if kind in text), "")
    print(
        f"{next(iter(names), platform.machine())} {vectors}, {os.cpu_count()} cores, "
        f"{platform.system()}"
    )
    installed = {each.name.lower(): each.version for each in metadata.distributions()}
    print(
        f"Python {platform.python_version()}",
        *(f"{name} {installed.get(name, '-')}" for name in PACKAGES),
        sep=", ",
    )
    if shutil.which("Rscript"):
        code = 'cat("lme4", format(packageVersion("lme4")), "on", sessionInfo()$BLAS)'
        print(subprocess.run(["Rscript", "-e", code], capture_output=True, text=True).stdout)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; the default is all"
    )
    parser.add_argument("--limit", type=float, default=900, help="seconds allowed to each peer")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"there is no section {unknown.pop()!r}")
    sys.stdout.reconfigure(line_buffering=True)
    describe_machine()
    for name in arguments.sections or SECTIONS:
        print(f"\n== {name} ==")
        SECTIONS[name](arguments.limit)
