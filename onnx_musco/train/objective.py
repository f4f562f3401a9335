"""The distillation loss: which tensors are compared with the original's, and how."""

import functools
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from onnx_musco.arrays import Array, Feed
from onnx_musco.data.dataset import NO_LABEL, Batch
from onnx_musco.graph.costs import Tensors
from onnx_musco.graph.network import Network, reads
from onnx_musco.runtime.scoring import looks_like_classifier
from onnx_musco.train.builder import Builder
from onnx_musco.train.flow import Flow
from onnx_musco.train.trainable import widened

_FEATURE_MAPS = 4
# The last map says many times more about a sample than class scores do, so its gradient is less
# noisy. Earlier maps only steady the training.
_LAST_MAP_WEIGHT = 1.0
_EARLIER_MAP_WEIGHT = 0.1
_LOGITS_WEIGHT = 0.2
_RANKING_WEIGHT = 0.5
# A least-squares fit shrinks the winning score most of all; only a sharp softmax sees that.
_TEMPERATURE = 0.4
_LABELS = "distil/labels"


@dataclass(frozen=True)
class Term:
    """The squared error on one tensor, relative to the variance of the original's."""

    tensor: str
    weight: float
    variance: float = 1.0

    @property
    def target(self) -> str:
        return f"distil/{self.tensor}"


@dataclass(frozen=True)
class Objective:
    """If the model is a classifier, `logits` is the term of its class scores."""

    terms: Sequence[Term]
    logits: Term | None
    label_weight: float

    def targets(self, original: Feed, batch: Batch) -> Feed:
        """The loss's inputs, from the original's tensors for this batch."""
        feed = {term.target: widened(original[term.tensor]) for term in self.terms}
        if self.logits and self.label_weight and batch.labels is not None:
            wanted = np.zeros((len(batch.labels), original[self.logits.tensor][0].size), np.float32)
            known = np.flatnonzero(batch.labels != NO_LABEL)
            wanted[known, batch.labels[known]] = 1
            feed[_LABELS] = wanted
        return feed

    def append_to(self, g: Builder) -> tuple[str, dict[str, str]]:
        """The loss, and its gradient on each compared tensor."""
        losses, seeds = [], {}
        for term in self.terms:
            target = g.input(term.target, np.float32, [None] * g.rank(term.tensor))
            share = _LOGITS_WEIGHT if term == self.logits else 1
            error, scale = g.Sub(term.tensor, target), share * term.weight / term.variance
            losses.append(g.Mul(g.ReduceMean(g.Mul(error, error), keepdims=0), scale))
            seeds[term.tensor] = g.Mul(error, g.Div(2 * scale, g.real(g.Size(term.tensor))))
        if term_of_classes := self.logits:
            scores, original = g.Flatten(term_of_classes.tensor), g.Flatten(term_of_classes.target)
            # The logits' own spread sets the temperature, however the original was calibrated.
            cooling = 1 / (_TEMPERATURE * term_of_classes.variance**0.5)
            logs = g.LogSoftmax(g.Mul(original, cooling))
            parts = [_cross_entropy(g, scores, g.Exp(logs), logs, cooling, _RANKING_WEIGHT)]
            if self.label_weight:
                labels = g.input(_LABELS, np.float32, [None, None])
                parts.append(
                    _cross_entropy(g, scores, labels, g.constant(0.0), 1.0, self.label_weight)
                )
            for loss, gradient in parts:
                losses.append(loss)
                tensor = term_of_classes.tensor
                seeds[tensor] = g.Add(seeds[tensor], g.like(gradient, tensor))
        return functools.reduce(g.Add, losses), seeds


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


def compared_tensors(
    network: Network, tensors: Tensors, flow: Flow, known: Collection[str]
) -> list[Term]:
    """The flow's ends, and a few feature maps before. `known` are the original's tensors."""
    ends = [name for name in flow.ends if name in known]
    maps = [
        name
        for name in _bottlenecks(network, flow)
        if name in known
        and name not in ends
        and sum(size > 1 for size in tensors[name].shape[1:]) > 1
    ]
    maps = maps[:: -max(len(maps) // _FEATURE_MAPS, 1)][:_FEATURE_MAPS] if ends else []
    return [
        *(Term(name, 1 / len(ends)) for name in ends),
        *(Term(name, _LAST_MAP_WEIGHT) for name in maps[:1]),
        *(Term(name, _EARLIER_MAP_WEIGHT) for name in maps[1:]),
    ]


def logits_of(
    network: Network, tensors: Tensors, terms: Sequence[Term], labelled: bool
) -> Term | None:
    shape = tensors[terms[0].tensor].shape
    classifies = labelled or looks_like_classifier(network, network.output_names[0])
    return terms[0] if classifies and sum(size > 1 for size in shape[1:]) == 1 else None


def variance(values: Array) -> float:
    spread = float(np.var(values, dtype=np.float64)) or float(
        np.mean(np.square(values, dtype=np.float64))
    )
    return spread if spread > 1e-20 else 1.0


def _bottlenecks(network: Network, flow: Flow) -> list[str]:
    """Tensors that all gradients pass through, and that a layer or pooling reads next."""
    last_read = {name: index for index, node in enumerate(network.nodes) for name in reads(node)}
    last_end = max((network.producers[name] for name in flow.ends), default=0)
    alive, found = set[str](), []
    for index, node in enumerate(network.nodes[:last_end]):
        alive.update(name for name in node.output if name in flow.active and name in last_read)
        alive.difference_update(name for name in reads(node) if last_read[name] == index)
        if len(alive) == 1 and node.output[0] in alive:
            readers = [network.nodes[reader].op_type for reader in network.readers[node.output[0]]]
            if len(readers) > 1 or readers[0].endswith(("Conv", "Pool", "ReduceMean")):
                found.append(node.output[0])
    return found
