"""How much each value inside a network matters to its outputs."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from onnx_musco.arrays import Feed
from onnx_musco.autodiff.backward import backward
from onnx_musco.autodiff.flow import trace
from onnx_musco.autodiff.graphs import ByShape, builder_for
from onnx_musco.autodiff.trainable import feed_for, trainable
from onnx_musco.graph.network import Network
from onnx_musco.inputs.reference import Reference
from onnx_musco.runtime.probe import probe
from onnx_musco.runtime.session import Session


class Sensitivity:
    """Sends random signs back from the outputs.

    The gradients' covariance is then the Gauss-Newton matrix of the relative squared error.
    """

    def __init__(self, reference: Reference, sources: Sequence[str], shown: Sequence[str]) -> None:
        self._reference, self._sources, self._shown = reference, sources, shown
        self._static = reference.data.is_uniform()
        self._graphs = ByShape[tuple[Session, str, dict[str, str]]](self._static)
        self._generator = np.random.default_rng(reference.seed)

    def measure(self, feed: Feed) -> tuple[Feed, Feed]:
        """The values of the `shown` tensors, and the gradients on the sources that have one."""
        feed = feed_for(self._network, feed)
        session, noise_name, gradients = self._graphs.get(feed, self._build)
        noise = self._generator.choice(np.array([-1, 1], np.float32), 2**16)
        results = session.run({**feed, noise_name: noise})
        return results, {name: results[gradient] for name, gradient in gradients.items()}

    @cached_property
    def _network(self) -> Network:
        return trainable(self._reference.network)

    def _build(self, feed: Feed) -> tuple[Session, str, dict[str, str]]:
        network, reference = self._network, self._reference
        tensors = probe(network, feed)
        flow = trace(network, tensors, self._sources)
        g = builder_for(
            network, tensors, flow.active, reference.device, feed if self._static else None
        )
        noise, seeds = g.input("noise", np.float32, [2**16]), {}
        for index, end in enumerate(flow.ends):
            places = g.Mod(g.Add(g.Range(0, g.Size(end), 1), 7919 * index), 2**16 - 15)
            values = reference.tensors.get(end, tensors[end]).size * len(flow.ends)
            seeds[end] = reference.task.seed(g, end, g.like(g.Gather(noise, places), end), values)
        found = backward(g, network.nodes, seeds, flow.active)
        gradients = {name: found[name] for name in self._sources if name in found}
        graph = g.finish([*self._shown, *gradients.values()])
        return Session(graph, reference.device), noise, gradients
