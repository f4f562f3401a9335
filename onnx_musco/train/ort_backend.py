"""Gradients from our own gradient graph, on stock ONNX Runtime."""

from collections.abc import Mapping
from typing import Protocol

from onnxruntime import OrtValue

from onnx_musco.arrays import Feed
from onnx_musco.autodiff.backward import backward
from onnx_musco.autodiff.graphs import ByShape, builder_for
from onnx_musco.runtime.probe import probe
from onnx_musco.runtime.session import Session, to_device
from onnx_musco.train.problem import Problem

Values = Mapping[str, OrtValue]
"""By weight name, on the working device."""


class Backend(Protocol):
    def gradients(self, weights: Values, feed: Feed) -> tuple[float, Values]:
        """The loss of one batch, and its gradient on each weight."""

    def close(self) -> None: ...


class OrtBackend:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._graphs = ByShape[tuple[Session, str, dict[str, str]]](problem.uniform)

    def gradients(self, weights: Values, feed: Feed) -> tuple[float, Values]:
        session, loss, names = self._graphs.get(feed, self._build)
        memory = self._problem.device.memory
        inputs = {name: to_device(array, memory) for name, array in feed.items()}
        results = session.run_on_device({**weights, **inputs})
        return float(results[loss].numpy()), {name: results[names[name]] for name in weights}

    def close(self) -> None:
        self._graphs = ByShape(self._problem.uniform)

    def _build(self, feed: Feed) -> tuple[Session, str, dict[str, str]]:
        problem, device = self._problem, self._problem.device
        inputs = {v.name: feed[v.name] for v in problem.network.inputs if v.name in feed}
        tensors = probe(problem.network, inputs)
        network = problem.network.with_weights_as_inputs(problem.sizes)
        static = inputs if problem.uniform else None
        g = builder_for(network, tensors, problem.flow.active, device, static)
        loss, seeds = problem.objective.append_to(g)
        found = backward(g, network.nodes, seeds, problem.flow.active)
        names = {name: found.get(name) or g.Mul(name, 0.0) for name in problem.sizes}
        return Session(g.finish([loss, *names.values()]), device), loss, names
