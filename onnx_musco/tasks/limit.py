"""How much score a run may lose: the user's `--max-drop`, or the task's default limit."""

import math
from dataclasses import dataclass, replace
from typing import Any

from onnx_musco.events import warn
from onnx_musco.tasks.bound import upper_bound
from onnx_musco.tasks.other import Other
from onnx_musco.tasks.task import LABEL_POWER, Allowance, Score, Task

_NOISE_ERROR = 0.02
DEFAULT_CONFIDENCE = 0.9


@dataclass(frozen=True)
class Limit:
    """Without `max_drop`, this is the task's default limit for that `kind` of samples.

    `metric` is the one that the samples are scored by. `only_ruin` allows all but a ruined model.
    `max_drop` has to hold on fresh samples with that `confidence`.
    """

    max_drop: float | None
    kind: str
    task: Task[Any]
    metric: str
    confidence: float = DEFAULT_CONFIDENCE
    only_ruin: bool = False

    def __str__(self) -> str:
        return (
            "the task's default limit" if self.max_drop is None else f"--max-drop {self.max_drop:g}"
        )

    @property
    def power(self) -> float:
        """The fraction that is used grows about as this power of the harm."""
        return LABEL_POWER if self.max_drop is not None and self._by_labels else 1.0

    @property
    def expected_harm(self) -> float | None:
        """The root of the predicted damage at which the limit is about reached, if known."""
        typical = (Other if self.metric == "closeness" else self.task).typical
        if self.max_drop is None:
            return self.task.typical.harm if self.kind == "real" else 2 * self._stand_in_error
        if self.metric == "custom" or self.kind != "real":
            return None
        usual = typical.with_labels if self._by_labels else typical.without_labels
        return typical.harm * math.pow(self.max_drop / usual, 1 / self.power)

    @property
    def by_estimate(self) -> "Limit":
        """The same limit, without a margin for chance."""
        return replace(self, confidence=0.5)

    def used(self, score: Score) -> float:
        """How much of the limit is used. Above 1, it is broken."""
        if self.max_drop is not None:
            return max(upper_bound(score, self.confidence), 0) / (self.max_drop + 1e-9)
        if self.only_ruin:
            return _judge(self.task, score).ruin.used(score)
        if self.kind != "real":
            return Allowance(self._stand_in_error).used(score)
        return _judge(self.task, score).default_limit.used(score)

    @property
    def _by_labels(self) -> bool:
        return self.metric in self.task.ruin.surely and self.metric != "agreement"

    @property
    def _stand_in_error(self) -> float:
        return self.task.stand_in_error if self.kind == "generated" else _NOISE_ERROR


def _judge(task: Task[Any], score: Score) -> Task[Any] | type[Other]:
    """Where the samples gave the task nothing to score, closeness has to serve."""
    return Other if score.metric == "closeness" else task


def warn_if_ruined(score: Score, task: Task[Any]) -> None:
    if _judge(task, score).ruin.used(score) > 1:
        warn(
            f"the result is far from the original (outputs differ by {score.output_error:.0%}, "
            f"{score.metric} is {score.value.value:.1f}); "
            "ask for less, or give more --data and --train-time"
        )
