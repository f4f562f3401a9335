"""Score models against the original on one set of samples."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from onnx import ModelProto

from onnx_musco.arrays import Array
from onnx_musco.data.dataset import Dataset
from onnx_musco.errors import MuscoError
from onnx_musco.events import track
from onnx_musco.graph.network import Network
from onnx_musco.runtime.cache import CachedSession
from onnx_musco.runtime.session import Session
from onnx_musco.runtime.timing import Interval
from onnx_musco.tasks.closeness import distances, relative_error
from onnx_musco.tasks.task import Score, Task

Metric = Callable[[ModelProto], float]
"""The user's own score of a model. Higher is better."""

_BATCH_BYTES = 2**22
_CACHE_BYTES = 2**27


class Scorer:
    def __init__(
        self, original: Network, session: Session, task: Task, data: Dataset, metric: Metric | None
    ) -> None:
        """`session` runs the original."""
        self._network, self._task, self._data, self._metric = original, task, data, metric
        self._device, self._original = session.device, CachedSession(session, _CACHE_BYTES)
        size = _BATCH_BYTES // (sum(array.nbytes for array in data.sample(0).values()) + 2**15)
        self._groups = data.groups(max(size, 1))

    @cached_property
    def original(self) -> Score:
        score = self._compare(None)
        if self._metric is None:
            return score
        value = self._measure(self._metric, self._network)
        return replace(score, metric="custom", value=_exactly(value), drop=_exactly(0.0))

    def score(self, network: Network) -> Score:
        original, score = self.original, self._compare(Session(network, self._device))
        if self._metric is None:
            return score
        value = self._measure(self._metric, network)
        drop = _exactly(original.value.value - value)
        return replace(score, metric="custom", value=_exactly(value), drop=drop)

    def _compare(self, session: Session | None) -> Score:
        sums: dict[str, list[Array]] = {name: [] for name in self._network.output_names}
        before, after = list[Array](), list[Array]()
        for batch in track(self._data.read(self._groups), "Scoring", len(self._groups)):
            wanted = self._original.run(batch.members, batch.feed)
            got = session.run(batch.feed) if session else wanted
            for name, parts in sums.items():
                parts.append(distances(wanted[name], got[name], len(batch.members)))
                if not np.isfinite(parts[-1]).all():
                    raise MuscoError(f"output {name!r} is not finite where the original's is")
            before += self._task.answers(wanted, batch)
            after += self._task.answers(got, batch)
        rows = [np.concatenate(parts) for parts in sums.values()]
        error = max(map(relative_error, rows), key=lambda interval: interval.value)
        return self._task.score(before, after, error, max(map(len, rows)))

    @staticmethod
    def _measure(metric: Metric, network: Network) -> float:
        value = float(metric(network.to_proto()))
        if not math.isfinite(value):
            raise MuscoError(f"the metric returned {value}; it must return a finite number")
        return value


def _exactly(value: float) -> Interval:
    return Interval(value, value, value)
