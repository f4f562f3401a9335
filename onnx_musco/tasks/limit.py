"""How much score a run may lose: the user's `--max-drop`, or the floor of the plain command."""

from dataclasses import dataclass
from typing import Any

from onnx_musco.events import warn
from onnx_musco.runtime.timing import fixed
from onnx_musco.tasks.other import Other
from onnx_musco.tasks.task import Allowance, Score, Task

_NOISE_ERROR = 0.02


@dataclass(frozen=True)
class Limit:
    """Without `max_drop`, this is the task's floor for that `kind` of samples."""

    max_drop: float | None
    kind: str
    task: Task[Any]

    def __str__(self) -> str:
        return "the task's floor" if self.max_drop is None else f"--max-drop {self.max_drop:g}"

    @property
    def expected_harm(self) -> float | None:
        """The predicted error of the view at which a floor is about reached."""
        if self.max_drop is not None:
            return None
        return self.task.harm_at_floor if self.kind == "real" else 2 * self._stand_in_error

    def load(self, score: Score) -> float:
        """How much of the limit is used. Above 1, it is broken."""
        if self.max_drop is not None:
            return max(score.drop.value, 0) / (self.max_drop + 1e-9)
        if self.kind != "real":
            return Allowance(self._stand_in_error).load(score)
        return _judge(self.task, score).floor.load(score)

    @property
    def _stand_in_error(self) -> float:
        return self.task.stand_in_error if self.kind == "generated" else _NOISE_ERROR


def _judge(task: Task[Any], score: Score) -> Task[Any] | type[Other]:
    """Where the samples gave the task nothing to score, closeness has to serve."""
    return Other if score.metric == "closeness" else task


def warn_if_ruined(score: Score, task: Task[Any]) -> None:
    if _judge(task, score).ruin.load(score) > 1:
        warn(
            f"the result is far from the original (outputs differ by {score.output_error:.0%}, "
            f"{score.metric} is {score.value.value:.1f}); "
            "ask for less, or give more --data and --train-time"
        )


def warn_if_too_few(score: Score, max_drop: float | None) -> None:
    margin = (score.drop.high - score.drop.low) / 2
    if (
        max_drop is not None
        and score.metric != "custom"
        and (margin > max_drop or score.samples < 10)
    ):
        warn(
            f"{score.samples} samples are too few to judge --max-drop {max_drop:g}: the drop's 95% "
            f"interval is {fixed(score.drop.low, 1)} to {fixed(score.drop.high, 1)} points; "
            "give a larger --val-data"
        )
