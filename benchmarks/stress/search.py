"""Trying many models, and reporting on them."""

import hashlib
import json
import time
from collections import Counter
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.stress import verdict as verdicts
from benchmarks.stress.answer import Answer
from benchmarks.stress.cases import draw_case
from benchmarks.stress.estimable import effects_can_separate, obstacle
from benchmarks.stress.exact import by_grid, by_sampling
from benchmarks.stress.families import label_of
from benchmarks.stress.linear import judge_linear

LEAST_CONVERGED = 0.995  # Of the models whose data are identified and not separated.

_JUDGE_FILES = (
    "answer",
    "exact",
    "families",
    "grid",
    "integrand",
    "likelihoods",
    "linear",
    "own",
    "sampling",
)


@dataclass(frozen=True)
class Outcome:
    """What became of one model."""

    number: int
    model: str
    family: str
    obstacle: str | None  # Why its data have no answer.
    converged: bool
    verdict: str
    reason: str
    fit_seconds: float
    judge_seconds: float

    @property
    def heading(self):
        if self.verdict != verdicts.SAID_SO:
            return self.verdict
        return f"{self.verdict}, on data {'with no' if self.obstacle else 'that have an'} answer"

    @property
    def is_trouble(self):
        return self.verdict != verdicts.AGREES and not (
            self.verdict == verdicts.SAID_SO and self.obstacle
        )

    def __str__(self):
        data = f" [{self.obstacle}]" if self.obstacle else ""
        return f"{self.number}: {self.heading}{data}: {self.reason}\n      {self.model}"


def judge(case):
    if case.family.likelihood is None:
        return judge_linear(case)
    return by_grid(case) if len(case.terms) == 1 else by_sampling(case)


def cached_judge(case, folder):
    """A file's name depends on the data and on the judges' code, so none goes stale."""
    digest = hashlib.sha256(f"{case}".encode() + case.frame.to_numpy(float).tobytes())
    for name in _JUDGE_FILES:
        digest.update(Path(__file__).with_name(f"{name}.py").read_bytes())
    path = Path(folder) / f"{case.number}-{digest.hexdigest()[:12]}.json"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        text = json.dumps(asdict(judge(case)), default=np.ndarray.tolist)
        path.with_suffix(".part").write_text(text)
        path.with_suffix(".part").replace(path)
    fields = json.loads(path.read_text()).items()
    return Answer(
        **{key: np.array(each) if isinstance(each, list) else each for key, each in fields}
    )


def try_model(number, judged=True, cache=None, **options):
    """Draw, fit and judge one model. ``options`` go to ``fit``."""
    case = draw_case(number)
    with threadpool_limits(1):
        fit, began = verdicts.fit_case(case, **options), time.process_time()
        why, answer = obstacle(case), None
        if judged and not why and not case.is_large:
            answer = cached_judge(case, cache) if cache else judge(case)
            if answer.ran_away and case.family.likelihood is None:
                why = "degenerate: the random effects fit the response exactly"
            elif answer.ran_away and effects_can_separate(case):
                why = "separated: by the levels, and the likelihood rises with a variance"
        found = verdicts.verdict(case, fit, why, answer)
    seconds = fit.seconds, time.process_time() - began
    return Outcome(number, str(case), label_of(case.family), why, fit.converged, *found, *seconds)


def converged_share(outcomes):
    """The share that converged, among the models whose data have an answer."""
    return np.mean([each.converged for each in outcomes if not each.obstacle] or [1.0])


def meets_target(outcomes):
    failed = any(each.verdict in (verdicts.WRONG, verdicts.CRASHED) for each in outcomes)
    return not failed and converged_share(outcomes) >= LEAST_CONVERGED


def report(outcomes):
    """The verdicts by family, the numbers of the models in trouble, and the share converged."""
    counts = Counter((each.heading, each.family) for each in outcomes)
    headings, families = (sorted(set(each)) for each in zip(*counts, strict=True))
    lines = [f"{'':20}" + "".join(f"  {heading}" for heading in headings)]
    for family in [*families, "all"]:
        row = (
            sum(counts[heading, each] for each in families if family in (each, "all"))
            for heading in headings
        )
        cells = (
            f"{count:{len(heading) + 2}}" for heading, count in zip(headings, row, strict=True)
        )
        lines.append(f"{family:20}" + "".join(cells))
    lines.append("")
    for heading in headings:
        listed = [each for each in outcomes if each.heading == heading and each.is_trouble]
        if numbers := [
            str(each.number) for each in listed if not each.reason.startswith(verdicts.NO_JUDGE)
        ]:
            lines.append(f"{heading}: {' '.join(numbers)}")
    sound = [each for each in outcomes if not each.obstacle]
    slowest = max(outcomes, key=lambda each: each.fit_seconds)
    return "\n".join(
        [
            *lines,
            f"Of {len(sound)} identified, unseparated models, {converged_share(outcomes):.1%} "
            f"converged. The target is {LEAST_CONVERGED:.1%}, with none wrong in silence.",
            f"Processor time: fits {sum(each.fit_seconds for each in outcomes):.0f} s (the slowest "
            f"is {slowest.number}, at {slowest.fit_seconds:.1f} s), judges "
            f"{sum(each.judge_seconds for each in outcomes):.0f} s.",
        ]
    )
