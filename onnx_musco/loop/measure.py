"""Measure a model that the loop made against the original."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

from onnx_musco.checkpoint import Checkpoint, Saved
from onnx_musco.graph.costs import count_macs, count_parameters
from onnx_musco.graph.network import Network
from onnx_musco.inputs.reference import Reference
from onnx_musco.loop.finish import Finish, Finished
from onnx_musco.runtime.deployment import Deployment
from onnx_musco.runtime.probe import probe
from onnx_musco.runtime.timing import Interval
from onnx_musco.tasks.scorer import Scorer
from onnx_musco.tasks.task import Score
from onnx_musco.train.tuner import Training


@dataclass(frozen=True)
class Step:
    """A model that the run made and measured, whether it was kept or not."""

    macs_cut: float
    params_cut: float
    speedup: float
    score: Score
    training: list[Training]
    reduced: bool = True
    quantized: bool = False

    def cut(self, measure: str) -> float:
        return {"macs": self.macs_cut, "params": self.params_cut, "latency": self.speedup}[measure]

    @staticmethod
    def from_dict(stored: Mapping[str, Any]) -> "Step":
        intervals = {key: Interval(**stored["score"][key]) for key in ("value", "drop")}
        score = Score(**{**stored["score"], **intervals})
        return Step(
            **{**stored, "score": score, "training": [Training(**t) for t in stored["training"]]}
        )


class Meter:
    def __init__(self, reference: Reference, deployment: Deployment, scorer: Scorer) -> None:
        self._deployment, self._scorer = deployment, scorer
        self._sample, self._original = reference.data.sample(0), reference.network
        self.original_macs = count_macs(reference.given, reference.given_tensors)
        self.original_parameters = count_parameters(reference.given)

    def speedup(self, network: Network) -> float:
        return self._deployment.speedup(network)

    def macs(self, network: Network) -> int:
        return count_macs(network, probe(network, self._sample))

    def measure(
        self, network: Network, finish: Finish, rounds: Sequence[Training], checkpoint: Checkpoint
    ) -> Step:
        saved = checkpoint.recall(
            "measured", lambda: Saved(asdict(self._step(finish(network), rounds)))
        )
        step = Step.from_dict(saved.facts)
        if step.score.drop_without_labels is None:  # It was stored before there were tasks.
            step = replace(step, score=self._scorer.score(finish(network).network))
        reduced = network is not self._original or bool(finish.merged)
        return replace(step, reduced=reduced, quantized=finish.scheme is not None)

    def _step(self, finished: Finished, rounds: Sequence[Training]) -> Step:
        return Step(
            macs_cut=self.original_macs / max(self.macs(finished.in_float), 1),
            params_cut=self.original_parameters / max(count_parameters(finished.in_float), 1),
            speedup=self.speedup(finished.network),
            score=self._scorer.score(finished.network),
            training=list(rounds),
        )
