"""Measure a candidate against the original."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from onnx_musco.graph.costs import count_macs, count_parameters
from onnx_musco.graph.load import Source
from onnx_musco.graph.network import Network
from onnx_musco.inputs.reference import Reference
from onnx_musco.runtime.deployment import Deployment
from onnx_musco.runtime.probe import probe
from onnx_musco.runtime.timing import Interval
from onnx_musco.tasks.scorer import Scorer
from onnx_musco.tasks.task import Score
from onnx_musco.techniques.technique import Draft
from onnx_musco.train.tuner import Training


@dataclass(frozen=True)
class Gain:
    """How many times cheaper a candidate is than the original, in each measure."""

    macs_cut: float
    params_cut: float
    speedup: float
    size_cut: float = field(default=1.0, kw_only=True)

    def cut(self, measure: str) -> float:
        return self.speedup if measure == "latency" else float(getattr(self, f"{measure}_cut"))


@dataclass(frozen=True)
class Trial(Gain):
    """A candidate that was scored, whether it won or not. A report lists these as `steps`.

    `score` is on the first set of samples, and `other_scores` on the others. `error_on_unlike` is
    its output error on inputs unlike the samples, if such can be made.
    """

    score: Score
    training: list[Training]
    reduced: bool = True
    quantized: bool = False
    other_scores: list[Score] = field(default_factory=list)
    error_on_unlike: float | None = None

    @property
    def scores(self) -> list[Score]:
        return [self.score, *self.other_scores]


def stored_score(stored: Mapping[str, Any]) -> Score:
    intervals = (key for key in ("value", "drop", "estimate") if stored.get(key))
    return Score(**{**stored, **{key: Interval(**stored[key]) for key in intervals}})


class Meter:
    def __init__(
        self,
        reference: Reference,
        deployment: Deployment,
        scorers: Sequence[Scorer],
        source: Source,
        unlike: Scorer | None = None,
    ) -> None:
        """`unlike` has inputs that are unlike the samples."""
        self.deployment, self.scorers, self._unlike = deployment, scorers, unlike
        self.original_bytes, self._is_external = source.size, len(source.files) > 1
        self._sample = reference.data.sample(0)
        self.original_macs = count_macs(reference.given, reference.given_tensors)
        self.original_parameters = count_parameters(reference.given)

    def macs(self, network: Network) -> int:
        return count_macs(network, probe(network, self._sample))

    def cut(self, draft: Draft, measure: str) -> float:
        if measure == "latency":
            return self.deployment.speedup(draft.finished)
        if measure == "size":
            return self.original_bytes / draft.finished.file_bytes(self._is_external)
        if measure == "macs":
            return self.original_macs / max(self.macs(draft.network), 1)
        return self.original_parameters / max(count_parameters(draft.network), 1)

    def gain(self, draft: Draft) -> Gain:
        cuts = (self.cut(draft, measure) for measure in ("macs", "params", "latency"))
        return Gain(*cuts, size_cut=self.cut(draft, "size"))

    def race(self, first: Draft, second: Draft) -> float:
        """How many times as fast the second is as the first."""
        return self.deployment.compare(first.finished, second.finished, self.deployment.feed).value

    def error_on_unlike(self, draft: Draft) -> float | None:
        return self._unlike.output_error(draft.finished) if self._unlike else None
