"""The distillation loss: the task's view, a few feature maps before it, and perhaps labels."""

import functools
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from onnx_musco.arrays import Feed
from onnx_musco.autodiff.flow import Flow
from onnx_musco.data.dataset import Batch
from onnx_musco.graph.builder import Builder
from onnx_musco.graph.costs import Tensors
from onnx_musco.graph.network import Network, reads
from onnx_musco.tasks.nodes import Term

_FEATURE_MAPS = 4
# A map that all outputs are read from says many times more about a sample than they do, so its
# gradient is less noisy. Earlier maps only steady the training.
_LAST_MAP_WEIGHT = 2.0
_EARLIER_MAP_WEIGHT = 0.2
_LABELS, _SHARE = "distil/labels", "distil/share"


@dataclass(frozen=True)
class Objective:
    """`maps` has the weight of each feature map's mean squared error. Labels are for `logits`."""

    terms: Sequence[Term]
    maps: dict[str, float]
    logits: str | None
    label_weight: float

    @property
    def compared(self) -> list[str]:
        """The tensors that are needed of the original."""
        return [*(name for term in self.terms for name in (term.values, term.weights)), *self.maps]

    def targets(self, original: Feed, batch: Batch, rows: int) -> Feed:
        """The loss's inputs, from the original's tensors for this batch."""
        feed = {_target(name): original[name] for name in self.compared}
        feed[_SHARE] = np.array(1 / rows, np.float32)
        if self.logits and batch.labels is not None:
            classes = np.arange(original[self.logits].shape[1])
            feed[_LABELS] = (batch.labels[:, None] == classes).astype(np.float32)
        return feed

    def append_to(self, g: Builder) -> tuple[str, dict[str, str]]:
        """The loss, and its gradient on each compared tensor."""
        original = {n: g.input(_target(n), np.float32, [None] * g.rank(n)) for n in self.compared}
        share, losses, seeds = g.input(_SHARE, np.float32, []), [], {}
        weights = {
            term.values: g.Mul(g.Mul(original[term.weights], original[term.weights]), share)
            for term in self.terms
        }
        weights |= {n: g.Div(w, g.real(g.Size(original[n]))) for n, w in self.maps.items()}
        for name, weight in weights.items():
            error = g.Sub(name, original[name])
            weighted = g.Mul(error, weight)
            losses.append(g.ReduceSum(g.Mul(weighted, error), keepdims=0))
            seeds[name] = g.Mul(weighted, 2.0)
        if self.logits:
            # A row without a label is all zero, and so is ignored.
            labels = g.Mul(
                g.input(_LABELS, np.float32, [None, None]), g.Mul(share, self.label_weight)
            )
            logs = g.LogSoftmax(self.logits)
            losses.append(g.Neg(g.ReduceSum(g.Mul(labels, logs), keepdims=0)))
            pull = g.Sub(g.Mul(g.Exp(logs), g.sum(labels, [1])), labels)
            seeds[self.logits] = g.Add(seeds[self.logits], pull)
        return functools.reduce(g.Add, losses), seeds


def _target(tensor: str) -> str:
    return f"distil/{tensor}"


def feature_maps(
    network: Network, tensors: Tensors, flow: Flow, known: Collection[str]
) -> dict[str, float]:
    """The feature maps to distil, with weights. `known` are the tensors the original has too."""
    maps = [
        name
        for name in _bottlenecks(network, flow)
        if name in known
        and name not in flow.ends
        and sum(size > 1 for size in tensors[name].shape[1:]) > 1
    ]
    maps = maps[:: -max(len(maps) // _FEATURE_MAPS, 1)][:_FEATURE_MAPS]
    weights = dict.fromkeys(maps, _EARLIER_MAP_WEIGHT)
    after = network.downstream(maps[:1])
    convs = sum(node.op_type.endswith("Conv") for node in network.nodes if node.output[0] in after)
    if maps and convs < 3:
        weights[maps[0]] = _LAST_MAP_WEIGHT
    return weights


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
