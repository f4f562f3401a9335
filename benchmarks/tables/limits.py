"""How often `--max-drop` holds on fresh samples, and at what cost.

Each model's ladder of cuts is made and scored once. A draw gives the product's search and its
acceptance rule a few of the labels, and the rung that wins is judged on all the others, outside the
product.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from benchmarks.harness import folder
from benchmarks.sessions import speedups
from benchmarks.subjects import subject_named
from onnx_musco.search.measure import Trial
from onnx_musco.search.next_cut import CutSearch
from onnx_musco.search.trials import fraction_used
from onnx_musco.tasks.classify import Classify
from onnx_musco.tasks.detect.boxes import Detections
from onnx_musco.tasks.detect.precision import rate_boxes
from onnx_musco.tasks.detect.task import Detect
from onnx_musco.tasks.embed import Embed, rate_pairs
from onnx_musco.tasks.limit import Limit
from onnx_musco.tasks.margins import margins, rate_top1
from onnx_musco.tasks.task import Score

DRAWS = 40


def by_classes(labels, *logits):
    before, after = (margins(np.array(each), np.array(labels)) for each in logits)
    return rate_top1(before > 0, after > 0, np.column_stack([before, after]))


def by_pairs(*columns):
    return rate_pairs(np.column_stack(columns))


def by_boxes(*sides):
    truth, before, after = (
        [Detections(rows[:, :4], rows[:, 4], rows[:, 5].astype(int)) for rows in side]
        for side in sides
    )
    return rate_boxes([(boxes, np.zeros(len(boxes), bool)) for boxes in truth], before, after)


@dataclass(frozen=True)
class Case:
    task: type
    rate: object
    limit: float
    cuts: tuple
    labels: int = 300
    flags: tuple = ()


CASES = {
    "fashion": Case(Classify, by_classes, 1, (2, 3, 4, 4.5, 5, 6, 7, 8)),
    "resnet18": Case(Classify, by_classes, 2, (1.4, 1.7, 2, 2.4)),
    "distilbert": Case(Classify, by_classes, 1.5, (1.5, 2, 3, 4.5, 6, 8, 11)),
    "minilm": Case(Embed, by_pairs, 1, (1.25, 1.5, 2, 2.5, 3, 4)),
    "yolov8n": Case(
        Detect,
        by_boxes,
        2,
        (1.1, 1.2, 1.35, 1.5, 1.75, 2, 2.3),
        64,
        ("--reduce", "resolution"),
    ),
}


@dataclass(frozen=True)
class Rung:
    cut: float
    speedup: float
    answers: list
    output_error: float = 0.0


def ladder(case, subject):
    """The original, and then the rungs."""
    flags = ["--workdir", folder(f"{subject.name}-ladder"), "--resume", "--epochs", 0, *case.flags]
    runs = [subject.compress("rung", *flags, "--target", f"macs={cut}") for cut in case.cuts]
    models = [subject.model, *(run.output for run in runs)]
    first, *answers = map(subject.kept_answers, models)
    return Rung(1, 1, first), [
        Rung(*each, run.score["output_error"])
        for *each, run in zip(case.cuts, speedups(models, subject.feed()), answers, runs)
    ]


def part(values, indices):
    return [values[index] for index in indices]


def search(case, truth, original, rungs, drawn):
    """The rung that the product takes, and whether it vouches for it."""

    def trial_of(rung):
        rating = case.rate(*(part(e, drawn) for e in (truth, original.answers, rung.answers)))
        facts = {"agreement": None, "samples": len(drawn), "drop_without_labels": rung.cut}
        scored = Score(**vars(rating), output_error=rung.output_error, **facts)
        return Trial(rung.cut, rung.cut, rung.speedup, scored, [])

    def damage(cut):
        known = np.array([(each.cut, each.output_error) for each in (original, *rungs)])
        return np.interp(cut, *known.T) ** 2

    limit = Limit(case.limit, "real", case.task.__new__(case.task), trial_of(original).score.metric)
    cuts, tried, sure, likely = CutSearch(damage, rungs[-1].cut, False, limit), {}, [], []
    while (cut := cuts.next_cut()) and len(tried) < len(rungs):
        rung = min((r for r in rungs if r.cut not in tried), key=lambda r: abs(np.log(r.cut / cut)))
        tried[rung.cut] = trial = trial_of(rung)
        cuts.record(rung.cut, used := fraction_used(limit, trial, tried.values()))
        sure += [rung] * (used <= 1)
        likely += [rung] * (fraction_used(limit.by_estimate, trial) <= 1)
    return max(sure or likely or [original], key=lambda each: each.cut), bool(sure)


def measure(name, case):
    subject, generator = subject_named(name), np.random.default_rng(0)
    truth, (original, rungs) = subject.truth, ladder(case, subject)

    def lost(rung, indices):
        before, after = (
            subject.rated(part(truth, indices), part(each.answers, indices))
            for each in (original, rung)
        )
        return before - after

    within = [r for r in (original, *rungs) if lost(r, range(len(truth))) <= case.limit]
    best, draws = max(within, key=lambda each: each.speedup), []
    for _ in range(DRAWS):
        drawn, fresh = np.split(generator.permutation(len(truth)), [case.labels])
        rung, sure = search(case, truth, original, rungs, drawn)
        draws.append((lost(rung, fresh) <= case.limit, sure, rung.speedup / best.speedup, rung.cut))
    held, sure, speed, cut = np.transpose(draws)
    return {
        "max_drop": case.limit,
        "labels": case.labels,
        "held": held.mean(),
        "vouched_for": sure.mean(),
        "share_of_best_speed": np.median(speed),
        "macs_cut": np.median(cut),
        "best_macs_cut": best.cut,
    }


ROWS = {name: partial(measure, name, case) for name, case in CASES.items()}
