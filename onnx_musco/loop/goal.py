"""What the user asked for."""

import math
from dataclasses import dataclass

from onnx_musco.inputs.options import Target
from onnx_musco.loop.measure import Step
from onnx_musco.tasks.limit import Limit

PLAIN_TARGET = Target("macs", 2.0)


@dataclass(frozen=True)
class Goal:
    """`limit` is the user's `--max-drop` or, without that, the floor.

    With `either_precision`, a model may stay float although the run is set to quantize.
    """

    target: Target | None
    limit: Limit
    steps: int | None
    either_precision: bool = False

    @property
    def max_drop(self) -> Limit | None:
        return None if self.limit.max_drop is None else self.limit

    @property
    def measure(self) -> str:
        return self.target.measure if self.target else "macs"

    @property
    def aim(self) -> Target | None:
        """None if only the limit ends the run."""
        if self.target:
            return self.target if self.target.cut < math.inf else None
        return None if self.max_drop else PLAIN_TARGET

    @property
    def binding_limit(self) -> Limit | None:
        """A target that the user gave is not held to the floor."""
        return self.max_drop if self.target and self.aim else self.limit

    def is_met_by(self, step: Step | None) -> bool:
        return bool(step and self.aim and step.cut(self.measure) >= self.aim.cut)
