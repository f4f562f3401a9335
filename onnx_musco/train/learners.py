"""Share each step's samples among the workers, and bring their results together."""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from onnx_musco.arrays import Array
from onnx_musco.data.dataset import Batch, Dataset
from onnx_musco.runtime.workers import workers
from onnx_musco.train.learner import Averager, Learner
from onnx_musco.train.ort_backend import Backend, Values
from onnx_musco.train.problem import Problem


class Learners:
    def __init__(self, problem: Problem, backend: Callable[[Problem], Backend]) -> None:
        self._held, self._numbers = workers().hold(Learner(problem, backend)), itertools.count()
        self._averager = Averager(list(problem.sizes), problem.device)

    def gradients(
        self, weights: Values, batches: Sequence[Batch], varied: bool
    ) -> tuple[float, Values]:
        """The mean loss of all samples, and its gradient on each weight."""
        count = workers().count
        parts = [part for batch in batches for part in batch.split(-(-count // len(batches)))]
        shares = [(parts[start::count],) for start in range(min(count, len(parts)))]
        results = self._held.call(Learner.gradients, shares, varied, workers().share(weights))
        return functools.reduce(self._averager, results)[1:]

    def loss(self, weights: Mapping[str, Array], data: Dataset, batch_size: int) -> float:
        groups, shared = data.groups(batch_size), (next(self._numbers), workers().share(weights))
        losses = list(self._held.call(Learner.loss, zip(data.read(groups)), *shared))
        return float(np.average(losses, weights=list(map(len, groups))))

    def close(self) -> None:
        self._held.close()
