"""Losses and gradients for fine-tuning, with each step's samples shared among the workers."""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import numpy as np

from onnx_musco.arrays import Array
from onnx_musco.data.dataset import Batch, Dataset
from onnx_musco.graph.builder import Builder
from onnx_musco.graph.network import Network
from onnx_musco.runtime.providers import Device
from onnx_musco.runtime.session import Session, to_device
from onnx_musco.runtime.workers import workers
from onnx_musco.train.lessons import Lesson
from onnx_musco.train.ort_backend import Backend, Values
from onnx_musco.train.problem import Problem

Part = tuple[int, float, Values]
"""A number of samples, their mean loss, and its gradients."""


class _Averager:
    """Means of gradients, weighted by their samples. They stay on the device."""

    def __init__(self, device: Device) -> None:
        g = Builder(Network.empty(18))
        first, second, share = (g.input(name, np.float32) for name in ("first", "second", "share"))
        g.Add(first, g.Mul(g.Sub(second, first), share), output="mean")
        self._session = Session(g.finish(["mean"]), device)

    def __call__(self, first: Part, second: Part) -> Part:
        samples, means = first[0] + second[0], {}
        share = second[0] / samples
        feed = {"share": to_device(np.array(share, np.float32), self._session.device.memory)}
        for name in first[2]:
            feed |= {"first": first[2][name], "second": second[2][name]}
            means[name] = self._session.run_on_device(feed)["mean"]
        return samples, first[1] + share * (second[1] - first[1]), means


class Learner:
    """One worker's part."""

    def __init__(self, problem: Problem, backend: Callable[[Problem], Backend]) -> None:
        self._problem, self._open_backend = problem, backend
        self._backend: Backend | None = None
        self._judges: dict[int, tuple[Session, str]] = {}

    def gradients(self, batches: Sequence[Batch], variation: int | None, weights: Values) -> Part:
        self._backend = backend = self._backend or self._open_backend(self._problem)
        parts = (
            (len(batch.members), *backend.gradients(weights, self._problem.feed(batch, variation)))
            for batch in batches
        )
        return functools.reduce(self._averager, parts)

    def loss(self, batch: Batch, number: int, weights: Mapping[str, Array]) -> float:
        """`number` tells these weights from those of earlier calls."""
        if number not in self._judges:
            self._judges.clear()
            g = Builder(self._problem.network.with_weights(weights), self._problem.tensors)
            loss, _ = self._problem.objective.append_to(g)
            self._judges[number] = Session(g.finish([loss]), self._problem.device), loss
        session, loss = self._judges[number]
        return float(session.run(self._problem.feed(batch))[loss])

    def close(self) -> None:
        if self._backend:
            self._backend.close()

    @cached_property
    def _averager(self) -> _Averager:
        return _Averager(self._problem.device)


class Learners:
    def __init__(self, problem: Problem, backend: Callable[[Problem], Backend]) -> None:
        self._held, self._numbers = workers().hold(Learner(problem, backend)), itertools.count()
        self._averager = _Averager(problem.device)

    def gradients(self, weights: Values, lesson: Lesson) -> tuple[float, Values]:
        """The mean loss of all samples, and its gradient on each weight."""
        count, batches = workers().count, lesson.batches
        parts = [part for batch in batches for part in batch.split(-(-count // len(batches)))]
        shares = [(parts[start::count],) for start in range(min(count, len(parts)))]
        common = lesson.variation, workers().share(weights)
        results = self._held.call(Learner.gradients, shares, *common)
        return functools.reduce(self._averager, results)[1:]

    def loss(self, weights: Mapping[str, Array], data: Dataset, batch_size: int) -> float:
        groups, shared = data.groups(batch_size), (next(self._numbers), workers().share(weights))
        losses = list(self._held.call(Learner.loss, zip(data.read(groups)), *shared))
        return float(np.average(losses, weights=list(map(len, groups))))

    def close(self) -> None:
        self._held.close()
