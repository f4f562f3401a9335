"""One fine-tuning problem: a student, the weights to train, and the original to imitate."""

import math
from dataclasses import replace

import numpy as np

from onnx_musco.arrays import Array, Feed
from onnx_musco.autodiff.flow import trace
from onnx_musco.autodiff.trainable import NotDifferentiable, feed_for, widened
from onnx_musco.data.dataset import Batch
from onnx_musco.errors import InputError
from onnx_musco.events import warn
from onnx_musco.graph.costs import count_macs
from onnx_musco.graph.find import find_layers
from onnx_musco.graph.network import Network
from onnx_musco.graph.records import narrowed_layers
from onnx_musco.inputs.reference import Reference
from onnx_musco.runtime.cache import CachedSession
from onnx_musco.runtime.probe import probe
from onnx_musco.runtime.session import Session
from onnx_musco.tasks.nodes import spread_of
from onnx_musco.train.objective import Objective, feature_maps

CACHE_BYTES = 2**30
_MEASURED_SAMPLES = 64


class Problem:
    """`sizes` gives the typical size of each trained tensor's values, which its steps follow.

    `macs` and `target_bytes` are those of an average sample. `cut` is the student's, in MACs.
    """

    def __init__(
        self, reference: Reference, student: Network, label_weight: float, every_layer: bool = False
    ) -> None:
        viewed, data = reference.view.on(student), reference.data
        self.network, self.device = viewed.network, reference.device
        self.uniform, self.rows_a_sample = data.is_uniform(), data.rows_a_sample
        self.tensors = probe(self.network, feed_for(self.network, data.sample(0)))
        sizes = _trained_tensors(student, every_layer)
        self.flow = trace(self.network, self.tensors, sizes)
        terms = [term for term in viewed.terms if term.values in self.flow.active]
        if not terms:
            raise NotDifferentiable("no gradient leads from its outputs to a chain")
        if self.flow.barriers:
            warn(
                f"no gradient passes through {', '.join(self.flow.barriers)}, so fine-tuning "
                "matches the last tensors before that"
            )
        known = {
            name
            for name, tensor in reference.tensors.items()
            if name in self.tensors and tensor.shape == self.tensors[name].shape
        }
        maps = feature_maps(self.network, self.tensors, self.flow, known)
        if maps and self.tensors[next(iter(maps))].shape in (
            self.tensors[term.values].shape for term in terms
        ):
            # The outputs are such a map themselves, as token embeddings are.
            maps = {}
        leading = self.network.computing([*(term.values for term in terms), *maps]).weights
        self.sizes = {name: size for name, size in sizes.items() if name in leading}

        logits = terms[0].values if label_weight and reference.task.gives_logits else None
        if label_weight and logits is None:
            raise InputError("--label-weight needs a classifier and labels in --data; drop it")
        objective = Objective(terms, maps, logits, float(label_weight))
        original = reference.view.on(reference.network).network.computing(objective.compared)
        self._teacher = CachedSession(original, self.device, CACHE_BYTES, newest=True)
        feeds = (feed_for(self.network, batch.feed) for batch in data[:16].batches(1))
        runs = map(Session(original, self.device).run, feeds) if maps else ()
        seen = [{name: run[name].ravel() for name in maps} for run in runs]
        spreads = {n: spread_of(np.concatenate([each[n] for each in seen])) for n in maps}
        self.objective = replace(objective, maps={n: maps[n] / spreads[n] ** 2 for n in maps})

        shapes = map(data.source.shapes, data.indices[:_MEASURED_SAMPLES])
        lengths = [sum(map(math.prod, each)) or 1 for each in shapes]
        scale = float(np.mean(lengths)) / lengths[0]
        self.cut = cut_of(reference, student)
        self.macs = scale * count_macs(self.network, self.tensors)
        self.target_bytes = scale * sum(4 * self.tensors[n].size for n in objective.compared)

    def start(self) -> dict[str, Array]:
        return {name: self.network.weights[name] for name in self.sizes}

    def feed(self, batch: Batch, variation: int | None = 0) -> Feed:
        """The model's inputs and the loss's. A batch without a `variation` will not come again."""
        feed = feed_for(self.network, batch.feed)
        wanted = self._teacher.run(None if variation is None else (variation, batch.members), feed)
        return feed | self.objective.targets(wanted, batch, len(batch.members) * self.rows_a_sample)


def cut_of(reference: Reference, student: Network) -> float:
    """In MACs."""
    macs = count_macs(student, probe(student, feed_for(student, reference.data.sample(0))))
    return count_macs(reference.network, reference.tensors) / max(macs, 1)


def _trained_tensors(network: Network, every_layer: bool) -> dict[str, float]:
    def rms(name: str) -> float:
        return float(np.sqrt(np.mean(np.square(widened(network.weights[name])))))

    sizes: dict[str, float] = {}
    narrowed = set(narrowed_layers(network))
    for layer in find_layers(network):
        if every_layer or layer.chain or layer.name in narrowed:
            sizes |= {name: rms(name) for name in layer.tensors}
            if layer.bias_name and len(network.readers[layer.bias_name]) == 1:
                sizes[layer.bias_name] = max(rms(layer.bias_name), rms(layer.tensors[-1]))
    return sizes
