"""The distillation loss: which tensors are compared with the original's, and how."""

import functools
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from onnx_musco.arrays import Array, Feed
from onnx_musco.autodiff.builder import Builder
from onnx_musco.autodiff.flow import Flow
from onnx_musco.autodiff.trainable import widened
from onnx_musco.data.dataset import Batch
from onnx_musco.graph.costs import Tensors
from onnx_musco.graph.network import Network, reads
from onnx_musco.tasks.task import LABELS, Task, Term, squared_error

_FEATURE_MAPS = 4
# The last map says many times more about a sample than class scores do, so its gradient is less
# noisy. Earlier maps only steady the training.
_LAST_MAP_WEIGHT = 1.0
_EARLIER_MAP_WEIGHT = 0.1


@dataclass(frozen=True)
class Objective:
    """The task says how the first term counts."""

    terms: Sequence[Term]
    task: Task
    label_weight: float

    def targets(self, original: Feed, batch: Batch) -> Feed:
        """The loss's inputs, from the original's tensors for this batch."""
        feed = {term.target: widened(original[term.tensor]) for term in self.terms}
        if self.label_weight and batch.labels is not None:
            classes = np.arange(original[self.terms[0].tensor][0].size)
            feed[LABELS] = (batch.labels[:, None] == classes).astype(np.float32)
        return feed

    def append_to(self, g: Builder) -> tuple[str, dict[str, str]]:
        """The loss, and its gradient on each compared tensor."""
        parts = [self.task.loss(g, self.terms[0], self.label_weight)]
        losses, seeds = zip(*parts, *(squared_error(g, term, 1) for term in self.terms[1:]))
        return functools.reduce(g.Add, losses), {t.tensor: s for t, s in zip(self.terms, seeds)}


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
