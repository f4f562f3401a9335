"""How much score a run may lose: the user's `--max-drop`, or the floor of the plain command."""

import math
from dataclasses import dataclass

from onnx_musco.events import warn
from onnx_musco.runtime.timing import fixed
from onnx_musco.tasks.task import Score, Task

FLOORS = {"real": 0.25, "generated": 0.18, "noise": 0.02}
"""The largest relative error of the outputs, by the kind of samples that it is measured on."""
_RUINED_ERROR = 0.5


@dataclass(frozen=True)
class Limit:
    """Without `max_drop`, this is the floor for that kind of samples."""

    max_drop: float | None
    kind: str
    task: Task

    def __str__(self) -> str:
        return (
            "the floor of closeness" if self.max_drop is None else f"--max-drop {self.max_drop:g}"
        )

    @property
    def floor(self) -> float | None:
        return FLOORS[self.kind] if self.max_drop is None else None

    def load(self, score: Score) -> float:
        """How much of the limit is used. Above 1, it is broken."""
        if self.max_drop is not None:
            return max(score.drop.value, 0) / (self.max_drop + 1e-9)
        points = self.task.floor_points if self.kind == "real" else {}
        return max(
            score.output_error / FLOORS[self.kind],
            score.drop.low / points.get(score.metric, math.inf),
        )


def question(score: Score, task: Task, max_drop: float | None) -> None:
    """Warn of a result that is ruined, or that the samples are too few to vouch for."""
    ruinous_drop = task.ruinous_points.get(score.metric, math.inf)
    if score.output_error > _RUINED_ERROR or score.drop.value > ruinous_drop:
        warn(
            f"the result is far from the original (outputs differ by {score.output_error:.0%}, "
            f"{score.metric} is {score.value.value:.1f}); "
            "ask for less, or give more --data and --train-time"
        )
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
