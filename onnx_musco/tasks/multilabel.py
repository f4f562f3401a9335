"""Multi-label classification: each class is present or absent, whatever the others are."""

import math
from collections.abc import Sequence

import numpy as np

from onnx_musco.arrays import Array
from onnx_musco.data.dataset import Shown
from onnx_musco.graph.builder import Builder
from onnx_musco.tasks.class_scores import absent, logits_of
from onnx_musco.tasks.classify import is_vector
from onnx_musco.tasks.doubt import near_chance
from onnx_musco.tasks.evidence import Evidence
from onnx_musco.tasks.intervals import complement, ratio_drop, ratio_of
from onnx_musco.tasks.nodes import Term, log_odds, root, spread_of
from onnx_musco.tasks.task import Allowance, Answer, Compared, Outputs, Rating, Task, Typical

_LOGITS_WEIGHT = 0.5
# Of the way from answers that are blind to the sample to perfect ones.
_NEAR_CHANCE = 0.1


class Multilabel(Task[Compared]):
    name, label_kind = "multilabel", "sets of classes"
    default_limit = Allowance(0.25, 8.0, surely={"micro_f1": 2.0})
    ruin = Allowance(0.6, 30.0, surely={"micro_f1": 10.0})
    typical = Typical(0.12, 1.5, 8)

    def __init__(self, evidence: Evidence, output: str, why: str) -> None:
        self.reason = f"output {output!r} {why}"
        self._stands_for(evidence, output)
        self._names, self._width = evidence.class_names, max(evidence.shape(output)[1:])
        values = np.concatenate(evidence.values[output]).reshape(-1, 1)
        self.label_shape = (self._width,)
        self._are_probabilities = bool(values.min() >= 0 and values.max() <= 1)
        self._spread = spread_of(logits_of(values) if self._are_probabilities else values)
        self._usual_count = max(float(self.read({output: values}).sum(axis=1).mean()), 0.5)

    @classmethod
    def recognize(cls, evidence: Evidence, forced: bool) -> "Multilabel | None":
        stated = evidence.data.notes.config.get("problem_type") == "multi_label_classification"
        for name in evidence.real_outputs():
            if not (is_vector(evidence, name) and math.prod(evidence.shape(name)[1:]) > 1):
                continue
            if forced or stated:
                return cls(evidence, name, "is multi-label, by config.json")
            if (
                len(evidence.real_outputs()) == 1
                and evidence.labels is None
                and evidence.is_decided(name)
            ):
                return cls(evidence, name, "has a sigmoid for each class")
        return None

    def view(self, g: Builder) -> list[Term]:
        if not self.viewed:
            return []
        values = g.Flatten(self.outputs[0])
        logits = log_odds(g, values) if self._are_probabilities else values
        sides = g.Sigmoid(logits), g.Sigmoid(g.Neg(logits))
        return [
            Term(root(g, g.Concat(*sides, axis=1)), g.constant(self._usual_count**-0.5)),
            Term(logits, g.constant(_LOGITS_WEIGHT / self._spread / math.sqrt(self._width))),
        ]

    def against_original(self, rows: Sequence[Compared]) -> Rating | None:
        before, after = (np.array(side) for side in list(zip(*rows))[:2])
        if not before.any():
            return None
        lost = ratio_drop(_f1_parts(before, before), _f1_parts(before, after))
        return Rating("micro_f1_to_original", complement(lost), lost)

    def against_labels(self, rows: Sequence[Compared]) -> Rating | None:
        known = [row for row in rows if row.label is not None]
        if not any(np.any(row.label) for row in known):
            return None
        before, after, labels = map(np.array, zip(*known))
        old, new = _f1_parts(labels, before), _f1_parts(labels, after)
        score = ratio_of(old).value
        blind = 200 * labels.sum(axis=0) @ before.mean(axis=0) / old[1].sum()
        is_low = len(known) > 1 and score - blind < _NEAR_CHANCE * (100 - blind)
        doubt = near_chance(is_low, f"{score:.1f} micro F1")
        return Rating("micro_f1", ratio_of(new), ratio_drop(old, new), doubt=doubt)

    def missing_classes(self, rows: Sequence[Compared]) -> list[str]:
        seen = np.any([row.before if row.label is None else row.label for row in rows], axis=0)
        return absent(np.flatnonzero(seen).tolist(), self._width, self._names)

    def harm(self, row: Compared) -> float:
        return float(np.sum(row.before != row.after))

    def answer(self, outputs: Outputs, sample: Shown) -> Answer:
        found = np.flatnonzero(self.read(outputs)[0]).tolist()
        names = [self._names.get(each, f"class {each}") for each in found]
        return Answer(", ".join(names) or "no class", sample.picture)

    def read(self, outputs: Outputs) -> Array:
        """(rows, classes): whether each is present."""
        values = outputs[self.outputs[0]].reshape(-1, self._width)
        return np.asarray(values > 0.5 * self._are_probabilities)


def _f1_parts(true: Array, found: Array) -> Array:
    """(2, samples): what each adds to the numerator and to the denominator."""
    return np.array([2 * (true & found).sum(axis=1), true.sum(axis=1) + found.sum(axis=1)])
