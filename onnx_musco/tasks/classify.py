"""A class a sample."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from onnx_musco.arrays import Array
from onnx_musco.autodiff.builder import Builder
from onnx_musco.data.dataset import NO_LABEL, Batch
from onnx_musco.errors import InputError
from onnx_musco.events import warn
from onnx_musco.graph.network import Network
from onnx_musco.runtime.timing import Interval
from onnx_musco.tasks.intervals import complement, paired_drop, percentage
from onnx_musco.tasks.task import LABELS, Score, Task, Term, squared_error

_LOGITS_WEIGHT = 0.2
_RANKING_WEIGHT = 0.5
# A least-squares fit shrinks the winning score most of all; only a sharp softmax sees that.
_TEMPERATURE = 0.4
_CLASSIFIER_ENDS = ("Softmax", "LogSoftmax", "Gemm", "MatMul", "Conv", "QGemm", "FusedGemm")
_AFTER_CLASSIFIER = (
    "Add",
    "Cast",
    "Flatten",
    "GlobalAveragePool",
    "Identity",
    "Reshape",
    "Squeeze",
    "QuantizeLinear",
    "DequantizeLinear",
)


def class_output(network: Network, outputs: Mapping[str, Any]) -> str | None:
    """The first output that has one row of several scores for each sample."""
    for name in network.output_names:
        value = outputs[name]
        real = isinstance(value, np.ndarray) and value.dtype.kind == "f"
        if real and sum(size > 1 for size in value.shape[1:]) == 1:
            return name
    return None


def looks_like_classifier(network: Network, output: str) -> bool:
    """Embeddings have the same shape as class scores, but end in other operators."""
    if len(network.outputs) > 1:
        return False
    while output in network.producers:
        node = network.nodes[network.producers[output]]
        if node.op_type not in _AFTER_CLASSIFIER:
            return node.op_type in _CLASSIFIER_ENDS
        output = next((name for name in node.input if name not in network.weights), "")
    return False


class Classify(Task):
    floor_points: Mapping[str, float] = {"top1": 5.0, "agreement": 20.0}
    ruinous_points: Mapping[str, float] = {"top1": 15.0, "agreement": 35.0}

    def __init__(self, output: str, classes: int) -> None:
        self._output, self._classes = output, classes

    @staticmethod
    def recognize(network: Network, outputs: Mapping[str, Any], labelled: bool) -> Task | None:
        name = class_output(network, outputs)
        if name and (labelled or looks_like_classifier(network, name)):
            return Classify(name, outputs[name][0].size)
        return None

    def answers(self, outputs: Mapping[str, Any], batch: Batch) -> list[Array]:
        picks = outputs[self._output].reshape(-1, self._classes).argmax(axis=1)
        labels = np.full(len(picks), NO_LABEL) if batch.labels is None else batch.labels
        if len(labels) != len(picks):
            raise InputError(
                f"there are {len(labels)} labels for {len(picks)} outputs; give one a row"
            )
        return [np.stack([picks, labels])]

    def score(
        self, wanted: Sequence[Array], got: Sequence[Array], error: Interval, samples: int
    ) -> Score:
        (before, labels), (after, _) = np.hstack(wanted), np.hstack(got)
        if not (known := labels != NO_LABEL).any():
            same = percentage(before == after)
            return Score("agreement", same, complement(same), error.value, same.value, len(after))
        before, after, labels = before[known], after[known], labels[known]
        self._question_labels(before, labels)
        value, drop = percentage(after == labels), paired_drop(before == labels, after == labels)
        agreement = percentage(before == after).value
        return Score("top1", value, drop, error.value, agreement, len(after))

    def loss(self, g: Builder, term: Term, label_weight: float) -> tuple[str, str]:
        if sum(size > 1 for size in g.shape(term.tensor)[1:]) != 1:
            return super().loss(g, term, label_weight)
        loss, seed = squared_error(g, term, _LOGITS_WEIGHT)
        scores, original = g.Flatten(term.tensor), g.Flatten(term.target)
        # The logits' own spread sets the temperature, however the original was calibrated.
        cooling = 1 / (_TEMPERATURE * term.variance**0.5)
        logs = g.LogSoftmax(g.Mul(original, cooling))
        parts = [_cross_entropy(g, scores, g.Exp(logs), logs, cooling, _RANKING_WEIGHT)]
        if label_weight:
            labels = g.input(LABELS, np.float32, [None, None])
            parts.append(_cross_entropy(g, scores, labels, g.constant(0.0), 1.0, label_weight))
        for part, gradient in parts:
            loss, seed = g.Add(loss, part), g.Add(seed, g.like(gradient, term.tensor))
        return loss, seed

    def _question_labels(self, picks: Array, labels: Array) -> None:
        accuracy, chance = np.mean(picks == labels), 1 / self._classes
        noise = 3 * math.sqrt(chance * (1 - chance) / len(labels))
        for shift, advice in ((1, "subtract 1"), (-1, "add 1")):
            shifted = np.mean(picks + shift == labels)
            if shifted > max(2 * accuracy, chance + noise, 0.2):
                warn(
                    "the labels look shifted by one: "
                    f"{advice}, and the original scores {shifted:.0%}"
                )
                return
        if accuracy < min(chance + max(noise, 0.03), (1 + chance) / 2):
            warn(
                f"the original scores {accuracy:.1%}, near chance: "
                "the preprocessing or the labels are probably wrong"
            )


def _cross_entropy(
    g: Builder, scores: str, wanted: str, best_logs: str, cooling: float, weight: float
) -> tuple[str, str]:
    """Less its least value, and its gradient. A row of `wanted` that is all zero is ignored."""
    logs = g.LogSoftmax(g.Mul(scores, cooling))
    loss = g.ReduceMean(g.sum(g.Mul(wanted, g.Sub(best_logs, logs)), [1]), keepdims=0)
    gradient = g.Sub(g.Mul(g.Exp(logs), g.sum(wanted, [1])), wanted)
    return g.Mul(loss, weight), g.Mul(
        gradient, g.Div(weight * cooling, g.real(g.Shape(scores, end=1)))
    )
