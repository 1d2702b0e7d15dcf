"""Runs the examples that draw, and stores their output and their plots for the manual."""

import os
import subprocess
import sys
from pathlib import Path

DOCS = Path(__file__).resolve().parent

if __name__ == "__main__":
    for script in sorted(DOCS.glob("examples/*.py")):
        if "savefig" in script.read_text(encoding="utf-8"):
            settings = {"cwd": DOCS / "figures", "env": os.environ | {"MPLBACKEND": "Agg"}}
            if output := subprocess.check_output([sys.executable, script], text=True, **settings):
                (script.parent / "output" / f"{script.stem}.txt").write_text(output, "utf-8")
