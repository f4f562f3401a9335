"""Score models against the original on one set of samples."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from onnx import ModelProto

from onnx_musco.arrays import Array
from onnx_musco.data.dataset import NO_LABEL, Dataset
from onnx_musco.errors import InputError, MuscoError
from onnx_musco.events import track, warn
from onnx_musco.graph.network import Network
from onnx_musco.runtime.cache import CachedSession
from onnx_musco.runtime.scoring import (
    Score,
    class_output,
    distances,
    looks_like_classifier,
    score_outputs,
)
from onnx_musco.runtime.session import Session
from onnx_musco.runtime.timing import Interval
from onnx_musco.subject import Subject

Metric = Callable[[ModelProto], float]
"""The user's own score of a model. Higher is better."""

_BATCH_BYTES = 2**22
_CACHE_BYTES = 2**27


@dataclass(frozen=True)
class _Picks:
    reference: Array
    model: Array
    labels: Array


class Judge:
    def __init__(self, subject: Subject, data: Dataset, metric: Metric | None = None) -> None:
        self.data, self._subject, self.metric = data, subject, metric
        sample = data.sample(0)
        size = _BATCH_BYTES // (sum(array.nbytes for array in sample.values()) + 2**15)
        self._groups = data.groups(max(size, 1))
        self._original = CachedSession(subject.session, _CACHE_BYTES)
        name = class_output(subject.network, outputs := subject.session.run(sample))
        labelled = data.labels is not None and (data.labels[data.indices] != NO_LABEL).any()
        classifies = name and (labelled or looks_like_classifier(subject.network, name))
        self.class_output = name if classifies else None
        self._labelled = bool(labelled)
        self._classes = outputs[name][0].size if name else 0

    @cached_property
    def original(self) -> Score:
        score, picks = self._compare(None)
        if picks and self._labelled:
            self._question_labels(picks)
        if self.metric is None:
            return score
        value = self._measure(self.metric, self._subject.source.network)
        return replace(score, metric="custom", value=_exactly(value), drop=_exactly(0.0))

    def score(self, network: Network) -> Score:
        original = self.original
        score, _ = self._compare(Session(network, self._subject.options.device().for_work()))
        if self.metric is None:
            return score
        value = self._measure(self.metric, network)
        drop = _exactly(original.value.value - value)
        return replace(score, metric="custom", value=_exactly(value), drop=drop)

    def _compare(self, session: Session | None) -> tuple[Score, _Picks | None]:
        names = self._subject.session.outputs
        sums: dict[str, list[Array]] = {name: [] for name in names}
        rows: list[tuple[Array, Array, Array]] = []
        for batch in track(self.data.read(self._groups), "Scoring", len(self._groups)):
            wanted = self._original.run(batch.members, batch.feed)
            got = session.run(batch.feed) if session else wanted
            for name in names:
                sums[name].append(distances(wanted[name], got[name], len(batch.members)))
                if not np.isfinite(sums[name][-1]).all():
                    raise MuscoError(f"output {name!r} is not finite where the original's is")
            if name_of_classes := self.class_output:
                first, second = (
                    each[name_of_classes].reshape(-1, self._classes).argmax(axis=1)
                    for each in (wanted, got)
                )
                labels = batch.labels if self._labelled and batch.labels is not None else 0 * first
                if len(labels) != len(first):
                    raise InputError(
                        f"there are {len(labels)} labels for {len(first)} outputs; give one a row"
                    )
                known = labels != NO_LABEL
                rows.append((first[known], second[known], labels[known]))
        picks = _Picks(*map(np.concatenate, zip(*rows))) if rows else None
        score = score_outputs(
            [np.concatenate(parts) for parts in sums.values()],
            (picks.reference, picks.model) if picks else None,
            picks.labels if picks and self._labelled else None,
        )
        return score, picks

    def _question_labels(self, picks: _Picks) -> None:
        accuracy, chance = np.mean(picks.reference == picks.labels), 1 / self._classes
        noise = 3 * math.sqrt(chance * (1 - chance) / len(picks.labels))
        for shift, advice in ((1, "subtract 1"), (-1, "add 1")):
            shifted = np.mean(picks.reference + shift == picks.labels)
            if shifted > max(2 * accuracy, chance + noise, 0.2):
                warn(
                    "the labels look shifted by one: "
                    f"{advice}, and the original scores {shifted:.0%}"
                )
                return
        if accuracy < min(chance + max(noise, 0.03), (1 + chance) / 2):
            warn(
                f"the original scores {accuracy:.1%}, near chance: "
                "the preprocessing or the labels are probably wrong"
            )

    @staticmethod
    def _measure(metric: Metric, network: Network) -> float:
        value = float(metric(network.to_proto()))
        if not math.isfinite(value):
            raise MuscoError(f"the metric returned {value}; it must return a finite number")
        return value


def _exactly(value: float) -> Interval:
    return Interval(value, value, value)
