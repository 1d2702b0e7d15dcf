"""Fits random models by default, and lists those that fail to converge or disagree with an
independent answer. To look into one, see benchmarks.stress.cases.draw_case(number)."""

import argparse
import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from benchmarks.stress.cases import draw_case
from benchmarks.stress.families import FAMILIES, FURTHER
from benchmarks.stress.search import meets_target, report, try_model
from benchmarks.stress.verdict import NO_JUDGE

ALL = range(1000), range(FURTHER, FURTHER + 600)


def numbers(text):
    first, _, last = text.partition("-")
    return range(int(first), int(last or first) + 1)


def read_arguments():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.stress", description=__doc__)
    add = parser.add_argument
    add("models", nargs="*", type=numbers, help="numbers or ranges, such as 0-999 100000-100599")
    add("--family", nargs="+", choices=list(FAMILIES), help="only the models of these families")
    add("--workers", type=int, default=os.cpu_count(), help="processes; the default is one a core")
    add("--no-judges", action="store_true", help="check convergence only")
    add("--cache", metavar="FOLDER", help="keep the judges' answers there for the next run")
    add("--method", default="auto", help="try another method than the default")
    add("--solver", default="auto", choices=["auto", "backfit", "direct"], help="or solver")
    add("--verbose", action="store_true", help="list every model, not only those in trouble")
    arguments = parser.parse_args()
    chosen = [number for each in arguments.models or ALL for number in each]
    if arguments.family:
        families = [FAMILIES[name] for name in arguments.family]
        chosen = [number for number in chosen if draw_case(number).family in families]
    if not chosen or arguments.workers < 1:
        parser.error("there must be at least one model and one worker")
    return arguments, chosen


def main():
    arguments, chosen = read_arguments()
    task = partial(
        try_model,
        judged=not arguments.no_judges,
        cache=arguments.cache,
        method=arguments.method,
        solver=arguments.solver,
    )
    outcomes = []
    with ProcessPoolExecutor(arguments.workers, multiprocessing.get_context("spawn")) as pool:
        for outcome in (map if arguments.workers == 1 else pool.map)(task, chosen):
            outcomes.append(outcome)
            if arguments.verbose or (
                outcome.is_trouble and not outcome.reason.startswith(NO_JUDGE)
            ):
                print(outcome, flush=True)
    print(f"\n{report(outcomes)}")
    return 0 if meets_target(outcomes) else 1


if __name__ == "__main__":
    sys.exit(main())
