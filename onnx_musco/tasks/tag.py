"""Tagging and segmentation: a class at each token, pixel or frame."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse

from onnx_musco.arrays import Array
from onnx_musco.data.dataset import NO_LABEL, Batch, Dataset, Shown
from onnx_musco.errors import InputError
from onnx_musco.graph.builder import Builder
from onnx_musco.tasks.class_scores import SCORE_NAMES, ClassScores, absent, sum_to_one, winners
from onnx_musco.tasks.doubt import near_chance
from onnx_musco.tasks.evidence import Evidence, image_size
from onnx_musco.tasks.intervals import complement, from_resamplings, resamplings
from onnx_musco.tasks.nodes import Term, mask_weights, root
from onnx_musco.tasks.other import Other
from onnx_musco.tasks.pictures import class_map
from onnx_musco.tasks.task import Allowance, Answer, Outputs, Rating, Task, Typical

_LOGITS_WEIGHT = 0.15
# Logits of classes that exclude each other have a clear winner at most places.
_CLEAR_MARGIN = 1.5
_PLACES_SHOWN = 60
_NEAR_CHANCE = 1.1
# With many classes, wrong labels still match a point or two, where neighbours are confused.
_LOWEST_SCORE = 2.0


class _Counts(NamedTuple):
    """Each is (3, classes that show): the class, where both sides have it, and where either has.

    `labelled` has those of the original and of the model against the labels, if there are any.
    """

    agreed: Array
    labelled: tuple[Array, Array] | None


class Tag(Task[_Counts]):
    name, label_kind = "tag", "masks"
    default_limit = Allowance(error=0.5, without_labels=4.0, surely={"miou": 2.0, "f1": 2.0})
    ruin = Allowance(without_labels=30.0, surely={"miou": 10.0, "f1": 10.0})
    typical = Typical(0.1, 0.8, 4)

    def __init__(self, evidence: Evidence, output: str, scores: str, axis: int, sure: bool) -> None:
        """The classes are read from `output`. `scores` is that, or what it was picked from."""
        self.reason, self.sure = f"output {output!r} has a class at each place", sure
        self.outputs, self._differentiable = [output], scores in evidence.ends
        # A guess leaves the tensor to the groups of channels as well.
        self.alike, self.viewed = ([output, scores], [scores]) if sure else ([], [])
        self.scores, self._axis = ClassScores.of(evidence, scores, axis), axis
        self._mask, self._names = evidence.mask_for(scores), evidence.class_names
        self._metric = "miou" if len(evidence.shape(scores)) > 3 else "f1"
        self._threshold = 0.5 * self.scores.are_probabilities
        tags = [self.read(each) for each in evidence.samples(output)]
        counts = np.bincount(np.concatenate([each[each != NO_LABEL] for each in tags]), minlength=1)
        self._places = counts.sum() / sum(map(len, tags))
        # Scores are means over classes, so harm is held against the places that are not background.
        background = counts.max() / max(counts.sum(), 1)
        self._foreground = max(self._places * (1 - background), self._places / 100, 1)
        if not sure:
            self.default_limit = replace(self.default_limit, error=Other.default_limit.error)

    @classmethod
    def recognize(cls, evidence: Evidence, forced: bool) -> "Tag | None":
        # Beside outputs of another kind, class scores at each place are part of a detector.
        kinds = {(evidence.shape(n)[1:2], evidence.shape(n)[-1:]) for n in evidence.real_outputs()}
        if not forced and len(kinds) > 1:
            return None
        found = [each for name in evidence.outputs if (each := cls._from(evidence, name, forced))]
        return max(found, key=lambda task: task.sure, default=None)

    @classmethod
    def _from(cls, evidence: Evidence, output: str, forced: bool) -> "Tag | None":
        scores, picked = output, evidence.last_node(output)
        if picked and picked.op_type == "ArgMax" and picked.input[0] in evidence.ends:
            scores = picked.input[0]
        shape = evidence.shape(scores)
        has_places = 3 <= len(shape) <= 5 and 0 not in shape
        if not (has_places and evidence.is_real(scores)) or scores in evidence.selected:
            return None
        likely_first = (-1, 1) if len(shape) == 3 else (1, -1)
        axes = [axis for axis in likely_first if evidence.is_fixed(scores, axis)]
        is_vector = max(v.size // len(v) for v in evidence.values[scores]) == max(shape[1:])
        if not axes or (is_vector and not forced):
            return None
        rows = {axis: evidence.rows(scores, axis) for axis in axes}
        logs = evidence.last_operator(scores) == "LogSoftmax"
        for axis in axes:
            if sum_to_one(np.exp(rows[axis]) if logs else rows[axis]):
                return cls(evidence, output, scores, axis, True)
        axis = axes[0]
        if len(axes) > 1 and len(shape) == 4 and (size := image_size(evidence.feeds[0])):
            axis = -1 if shape[1] * size[1] == shape[2] * size[0] and shape[2] != shape[3] else 1
        named, is_binary = bool(SCORE_NAMES.search(output)), shape[axis] == 1
        tags_tokens = len(shape) == 3 and named and evidence.mask_for(scores)
        looks_sure = evidence.is_decided(scores) if is_binary else tags_tokens
        if scores != output or forced or looks_sure:
            return cls(evidence, output, scores, axis, True)
        if is_binary:
            return None
        some = rows[axis][:: len(rows[axis]) // 20_000 + 1]
        second, best = np.partition(some, -2, axis=1)[:, -2:].T
        clear = np.median(best - second) > _CLEAR_MARGIN and 0 < np.median(best) < 40
        if clear and (named or (len(evidence.real_outputs()) == 1 and len(shape) > 3)):
            return cls(evidence, output, scores, axis, named)
        return None

    def view(self, g: Builder) -> list[Term]:
        if not self._differentiable:
            return []
        logits, mask = self.scores.logits(g), mask_weights(g, self._mask)
        norm = self.scores.spread * math.sqrt(self.scores.classes * self._places)
        return [
            Term(root(g, g.Softmax(logits)), g.Mul(mask, self._foreground**-0.5)),
            Term(logits, g.Mul(mask, _LOGITS_WEIGHT / norm)),
        ]

    def compare(self, wanted: Outputs, got: Outputs, batch: Batch, data: Dataset) -> list[_Counts]:
        before, after = self.read(wanted), self.read(got)
        masks = data.labels_of(batch, len(before), before.shape[1:])
        highest = max((each.max() for each in masks if each is not None), default=0)
        if highest >= self.scores.classes:
            raise InputError(
                f"labels of {data.description} reach {highest}, but the model has "
                f"{self.scores.classes} classes; give class indices from 0"
            )
        return [
            _Counts(_count(a, b), None if true is None else (_count(true, a), _count(true, b)))
            for a, b, true in zip(before, after, masks)
        ]

    def against_original(self, rows: Sequence[_Counts]) -> Rating | None:
        value = from_resamplings(self._mean_over_classes([row.agreed for row in rows]))
        # Where the original sees background alone, agreeing with it says nothing.
        if len({c for row in rows for c in row.agreed[0]}) < 2:
            return None
        return Rating(f"{self._metric}_to_original", value, complement(value))

    def against_labels(self, rows: Sequence[_Counts]) -> Rating | None:
        known = [row.labelled for row in rows if row.labelled]
        if not any(old.size for old, _ in known):
            return None
        before, after = (self._mean_over_classes(side) for side in zip(*known))
        # Answers that are blind to the labels score at most one over the number of classes.
        classes = len({each for old, _ in known for each in old[0]})
        is_low = classes > 1 and before[0] < max(_NEAR_CHANCE * 100 / classes, _LOWEST_SCORE)
        doubt = near_chance(is_low, f"{before[0]:.1f} {self._metric}", "masks or tags")
        value, drop = from_resamplings(after), from_resamplings(before - after)
        return Rating(self._metric, value, drop, doubt=doubt)

    def missing_classes(self, rows: Sequence[_Counts]) -> list[str]:
        counts = (row.labelled[0] if row.labelled else row.agreed for row in rows)
        return absent(np.hstack(list(counts))[0].tolist(), self.scores.classes, self._names)

    def harm(self, row: _Counts) -> float:
        return float(np.sum(1 - row.agreed[1] / row.agreed[2]))

    def show(self, wanted: Outputs, got: Outputs, sample: Shown) -> tuple[Answer, Answer]:
        before, after = self.read(wanted)[0], self.read(got)[0]
        changed = f"{np.mean(before != after):.1%} of the places changed"
        if before.ndim == 2:
            old, new = (class_map(tags, sample.picture) for tags in (before, after))
            return Answer("", old), Answer(changed, new)

        def spelled(tags: Array) -> str:
            words = [f"{token}/" for token in sample.tokens] + [""] * tags.size
            tagged = [f"{w}{t}" for w, t in zip(words, tags.ravel()) if t != NO_LABEL]
            return " ".join(tagged[:_PLACES_SHOWN])

        text = f"{spelled(after)}\n{changed}"
        return Answer(spelled(before), sample.picture), Answer(text, sample.picture)

    def read(self, outputs: Outputs) -> Array:
        """(rows, *places), with `NO_LABEL` for padding."""
        tags = outputs[self.outputs[0]]
        if tags.dtype.kind == "f":
            tags = winners(tags, self._axis, self._threshold)
        elif tags.ndim == len(self.scores.shape) and tags.shape[self._axis] == 1:
            tags = tags.squeeze(self._axis)
        tags = tags.astype(int)
        return np.where(outputs[self._mask], tags, NO_LABEL) if self._mask else np.asarray(tags)

    def _mean_over_classes(self, rows: Sequence[Array]) -> Array:
        classes, both, either = np.hstack(rows)
        samples = np.repeat(np.arange(len(rows)), [row.shape[1] for row in rows])
        places = samples, np.unique(classes, return_inverse=True)[1]
        shape, counts = (len(rows), len(set(classes))), resamplings(len(rows)).astype(float)
        both, either = (counts @ scipy.sparse.csr_array((n, places), shape) for n in (both, either))
        # F1 counts the shared places twice, where IoU counts them once.
        again = both if self._metric == "f1" else 0
        scores = (both + again) / np.maximum(either + again, 1)
        return np.asarray(100 * scores.sum(axis=1) / np.maximum((either > 0).sum(axis=1), 1))


def _count(true: Array, found: Array) -> Array:
    known = (true != NO_LABEL) & (found != NO_LABEL)
    true, found = true[known], found[known]
    size = int(max(true.max(initial=0), found.max(initial=0))) + 1
    both = np.bincount(true[true == found], minlength=size)
    either = np.bincount(true, minlength=size) + np.bincount(found, minlength=size) - both
    return np.stack([np.arange(size), both, either])[:, either > 0]
