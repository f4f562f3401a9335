"""One worker's part of fine-tuning: losses and gradients, summed over its batches."""

import functools
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import numpy as np

from onnx_musco.arrays import Array
from onnx_musco.data.dataset import Batch
from onnx_musco.graph.builder import Builder
from onnx_musco.graph.network import Network
from onnx_musco.runtime.providers import Device
from onnx_musco.runtime.session import Session, to_device
from onnx_musco.train.ort_backend import Backend, Values
from onnx_musco.train.problem import Problem

Part = tuple[int, float, Values]
"""A number of samples, their mean loss, and its gradients."""


class Averager:
    """Means of gradients, weighted by their samples. They stay on the device."""

    def __init__(self, names: Sequence[str], device: Device) -> None:
        g = Builder(Network.empty(18), {})
        share, self._means = g.input("share", np.float32, []), dict[str, str]()
        for name in names:
            first, second = (g.input(f"{side}/{name}", np.float32) for side in "ab")
            self._means[name] = g.Add(first, g.Mul(g.Sub(second, first), share))
        self._session, self._memory = Session(g.finish(self._means.values()), device), device.memory

    def __call__(self, first: Part, second: Part) -> Part:
        samples = first[0] + second[0]
        share, sides = second[0] / samples, {"a": first[2], "b": second[2]}
        feed = {f"{side}/{name}": v for side, values in sides.items() for name, v in values.items()}
        feed["share"] = to_device(np.array(share, np.float32), self._memory)
        results = self._session.run_on_device(feed)
        means = {name: results[output] for name, output in self._means.items()}
        return samples, first[1] + share * (second[1] - first[1]), means


class Learner:
    def __init__(self, problem: Problem, backend: Callable[[Problem], Backend]) -> None:
        self._problem, self._open_backend = problem, backend
        self._backend: Backend | None = None
        self._judges: dict[int, tuple[Session, str]] = {}

    def gradients(self, batches: Sequence[Batch], varied: bool, weights: Values) -> Part:
        self._backend = backend = self._backend or self._open_backend(self._problem)
        parts = (
            (len(batch.members), *backend.gradients(weights, self._problem.feed(batch, varied)))
            for batch in batches
        )
        return functools.reduce(lambda a, b: self._averager(a, b), parts)

    def loss(self, batch: Batch, number: int, weights: Mapping[str, Array]) -> float:
        """`number` tells these weights from those of earlier calls."""
        if number not in self._judges:
            g = Builder(self._problem.network.with_weights(weights), self._problem.tensors)
            loss, _ = self._problem.objective.append_to(g)
            self._judges = {number: (Session(g.finish([loss]), self._problem.device), loss)}
        session, loss = self._judges[number]
        return float(session.run(self._problem.feed(batch))[loss])

    def close(self) -> None:
        if self._backend:
            self._backend.close()

    @cached_property
    def _averager(self) -> Averager:
        return Averager(list(self._problem.sizes), self._problem.device)
