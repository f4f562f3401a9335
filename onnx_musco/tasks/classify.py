"""Classification: one class for each sample."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from onnx_musco.arrays import Array
from onnx_musco.data.dataset import NO_LABEL, Batch, Dataset, Shown
from onnx_musco.graph.builder import Builder
from onnx_musco.tasks.class_scores import (
    SCORE_NAMES,
    ClassScores,
    absent,
    logits_of,
    sum_to_one,
    winners,
)
from onnx_musco.tasks.doubt import near_chance
from onnx_musco.tasks.evidence import SOFTMAXES, Evidence
from onnx_musco.tasks.intervals import complement, percentage
from onnx_musco.tasks.margins import margins, rate_top1
from onnx_musco.tasks.nodes import Term, root
from onnx_musco.tasks.task import Allowance, Answer, Outputs, Rating, Task, Typical

_LINEAR_ENDS = ("Gemm", "MatMul", "Conv", "QGemm", "FusedGemm", "Add", "GlobalAveragePool")
# A least-squares fit shrinks the winning score most of all; only a sharp softmax sees that.
_TEMPERATURE = 0.4
_LOGITS_WEIGHT = 0.7
_RANKING_WEIGHT = 1.0
# Classes compete only if their scores are of like size, and overlap.
_MOST_UNLIKE = 8.0


class _Picks(NamedTuple):
    before: int
    after: int
    label: int
    margins: list[float]


class Classify(Task[_Picks]):
    name, label_kind = "classify", "classes"
    default_limit = Allowance(error=0.25, surely={"top1": 5.0, "agreement": 20.0})
    ruin = Allowance(error=0.5, surely={"top1": 12.0, "agreement": 30.0})
    typical, stand_in_error = Typical(0.15, 2.0, 14), 0.18

    def __init__(self, evidence: Evidence, output: str, scores: str, why: str, sure: bool) -> None:
        """The class is read from `output`. `scores` is that, or what it was picked from."""
        shape, self._names = evidence.shape(scores), evidence.class_names
        axis = int(np.argmax(shape[1:])) + 1 if len(shape) > 1 else None
        self._scores = None if axis is None else ClassScores.of(evidence, scores, axis)
        self._width = 1 if axis is None else shape[axis]
        self._threshold = 0.5 * (evidence.last_operator(scores) == "Sigmoid")
        self.reason, self.sure = f"output {output!r} {why}", sure
        self.outputs, self.classes = [output], max(self._width, 2)
        self.viewed = [scores] if self._scores and scores in evidence.ends else []
        self.alike, self.gives_logits = [output, scores], bool(self.viewed)

    @classmethod
    def recognize(cls, evidence: Evidence, forced: bool) -> "Classify | None":
        found = [each for name in evidence.outputs if (each := cls._from(evidence, name, forced))]
        if len(evidence.outputs) > 1 and not forced and evidence.labels is None:
            found = [task for task in found if task.sure]
        last_nodes = filter(None, (evidence.last_node(task.outputs[0]) for task in found))
        inner = evidence.network.computing(n for node in last_nodes for n in node.input).producers
        return max(
            found,
            key=lambda t: (t._accuracy(evidence), t.sure, t.outputs[0] not in inner),
            default=None,
        )

    @classmethod
    def _from(cls, evidence: Evidence, name: str, forced: bool) -> "Classify | None":
        first, last = evidence.values[name][0], evidence.last_operator(name)
        if not evidence.is_real(name):
            ends = evidence.ends_behind(name)[-1:]
            picked = name in evidence.selected or last == "ZipMap"
            whole = last == "ZipMap" or (isinstance(first, np.ndarray) and first.dtype.kind in "iu")
            last_nodes = evidence.network.computing([name]).nodes[-4:]
            ranked = any(node.op_type in ("ArgMax", "TopK", "ZipMap") for node in last_nodes)
            if picked and whole and ranked and ends and is_vector(evidence, ends[0]):
                return cls(evidence, name, ends[0], "holds the best classes", True)
            return None
        if name in evidence.selected or not is_vector(evidence, name):
            return None
        rows = np.concatenate([value.reshape(len(value), -1) for value in evidence.values[name]])
        named = SCORE_NAMES.search(name) and (len(set(rows.argmax(axis=1))) > 1 or _compete(rows))
        if last in SOFTMAXES or sum_to_one(rows):
            cause, sure = "holds class probabilities", True
        elif rows.shape[1] == 1 and last == "Sigmoid":
            cause, sure = "is one probability", False
        elif evidence.labels is not None or forced or named:
            cause = "has class labels" if evidence.labels is not None else "holds class scores"
            sure = bool(forced or SCORE_NAMES.search(name)) or _is_linear(evidence, name)
        elif _is_linear(evidence, name) and _compete(rows):
            cause, sure = "looks like class scores", False
        else:
            return None
        return cls(evidence, name, name, cause, sure)

    def view(self, g: Builder) -> list[Term]:
        if not (self._scores and self.viewed):
            return []
        logits = g.Flatten(self._scores.logits(g))
        # The logits' own spread sets the temperature, however the original was calibrated.
        spread = self._scores.spread
        sharp = g.Softmax(g.Mul(logits, 1 / (_TEMPERATURE * spread)))
        return [
            Term(logits, g.constant(_LOGITS_WEIGHT / spread / math.sqrt(self.classes))),
            Term(root(g, sharp), g.constant(_RANKING_WEIGHT)),
        ]

    def compare(self, wanted: Outputs, got: Outputs, batch: Batch, data: Dataset) -> list[_Picks]:
        before, after = self.read(wanted), self.read(got)
        given = data.labels_of(batch, len(before))
        true = np.array([NO_LABEL if each is None else each for each in given])
        both = np.column_stack([self._margins(each, true) for each in (wanted, got)])
        return [_Picks(*row) for row in zip(*(e.tolist() for e in (before, after, true, both)))]

    def against_original(self, rows: Sequence[_Picks]) -> Rating:
        same = percentage(np.array([row.before == row.after for row in rows]))
        return Rating("agreement", same, complement(same))

    def against_labels(self, rows: Sequence[_Picks]) -> Rating | None:
        if not (known := [row for row in rows if row.label != NO_LABEL]):
            return None
        before, after, labels, both_margins = map(np.array, zip(*known))
        rating = rate_top1(before == labels, after == labels, both_margins)
        return replace(rating, doubt=self._doubt(before, labels))

    def missing_classes(self, rows: Sequence[_Picks]) -> list[str]:
        seen = (row.before if row.label == NO_LABEL else row.label for row in rows)
        return absent(seen, self.classes, self._names)

    def harm(self, row: _Picks) -> float:
        return (row.before != row.after) * (1 + (row.before == row.label))

    def answer(self, outputs: Outputs, sample: Shown) -> Answer:
        pick = int(self.read(outputs)[0])
        return Answer(self._names.get(pick, f"class {pick}"), sample.picture)

    def read(self, outputs: Outputs) -> Array:
        value = outputs[self.outputs[0]]
        if isinstance(value, list):
            return np.array([_best_key(row) for row in value])
        if value.dtype.kind != "f":
            return np.atleast_1d(value).reshape(len(np.atleast_1d(value)), -1)[:, 0]
        return winners(value.reshape(-1, self._width), 1, self._threshold)

    def _margins(self, outputs: Outputs, labels: Array) -> Array:
        """NaN where the output holds only the classes."""
        value = outputs[self.outputs[0]]
        if isinstance(value, list) or value.dtype.kind != "f":
            return np.full(len(labels), np.nan)
        rows = value.reshape(-1, self._width).astype(float)
        return margins(logits_of(rows) if self._threshold or sum_to_one(rows) else rows, labels)

    def _accuracy(self, evidence: Evidence) -> float:
        """To tell class scores from features beside them. Chance counts as 0."""
        picks = np.concatenate([self.read(each) for each in evidence.samples(*self.outputs)])
        if evidence.labels is None or len(picks) != len(evidence.labels):
            return 0.0
        return float(np.floor(3 * np.mean(picks == evidence.labels)))

    def _doubt(self, picks: Array, labels: Array) -> str | None:
        accuracy, chance = np.mean(picks == labels), 1 / self.classes
        noise = 3 * math.sqrt(chance * (1 - chance) / len(labels))
        for shift, advice in ((1, "subtract 1"), (-1, "add 1")):
            shifted = np.mean(picks + shift == labels)
            if shifted > max(2 * accuracy, chance + noise, 0.2):
                return (
                    "the labels look shifted by one: "
                    f"{advice}, and the original scores {shifted:.0%}"
                )
        is_low = accuracy < min(chance + max(noise, 0.03), (1 + chance) / 2)
        return near_chance(is_low, f"{accuracy:.1%}")


def _best_key(scores: dict[Any, float]) -> int:
    """Classes that have names count in their sorted order."""
    best = max(scores, key=scores.__getitem__)
    return best if isinstance(best, int) else sorted(scores).index(best)


def is_vector(evidence: Evidence, name: str) -> bool:
    shapes = {value.shape[1:] for value in evidence.values[name]}
    shape = evidence.shape(name)
    rows = {len(array) for array in evidence.feeds[0].values() if array.ndim} | {1}
    return (
        len(shapes) == 1
        and bool(shape)
        and shape[0] in rows
        and 0 not in shape
        and sum(n > 1 for n in shape[1:]) <= 1
    )


def _is_linear(evidence: Evidence, name: str) -> bool:
    """Whether a layer gives it, perhaps with a bias or pooled. Features end in other operators."""
    node, weights = evidence.last_node(name), evidence.network.weights
    if node is None or node.op_type not in ("Add", "GlobalAveragePool"):
        return node is not None and node.op_type in _LINEAR_ENDS
    varying = [each for each in node.input if each not in weights]
    return len(varying) == 1 and _is_linear(evidence, varying[0])


def _compete(rows: Array) -> bool:
    spreads, means = rows.std(axis=0, dtype=float), rows.mean(axis=0, dtype=float)
    if rows.shape[1] == 1 or not np.isfinite(spreads).all():
        return rows.shape[1] > 1
    low, usual, high = np.percentile(spreads, [5, 50, 95])
    varied = len(set(rows.argmax(axis=1))) > 1
    return len(rows) < 4 or bool(
        high <= _MOST_UNLIKE * low and means.std() <= (_MOST_UNLIKE if varied else 1.5) * usual
    )
