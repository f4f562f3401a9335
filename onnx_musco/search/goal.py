"""What the user asked for."""

import math
from dataclasses import dataclass, replace

from onnx_musco.inputs.options import Target
from onnx_musco.search.measure import Gain
from onnx_musco.tasks.limit import Limit

PLAIN_TARGET = Target("macs", 2.0)


@dataclass(frozen=True)
class Goal:
    """`limit` is the user's `--max-drop` or, without that, the task's default limit.

    If the fits are `dictated`, by a plan, a rule of the paper's or `--reduce none`, the search
    does not choose how far they go.
    """

    target: Target | None
    limit: Limit
    dictated: bool

    @property
    def measure(self) -> str:
        return self.target.measure if self.target else "macs"

    @property
    def is_speed(self) -> bool:
        return self.measure == "latency"

    @property
    def aim(self) -> Target | None:
        """The cut at which to stop. None if only the limit or the dictated fits end the run."""
        if self.target:
            return self.target if self.target.cut < math.inf else None
        return PLAIN_TARGET if self.limit.max_drop is None and not self.dictated else None

    @property
    def binding_limit(self) -> Limit | None:
        """The default limit does not hold back a cut that the user has named."""
        named = self.dictated or (self.target and self.aim)
        return None if named and self.limit.max_drop is None else self.limit

    def limit_alone(self, reduces: bool) -> Limit:
        """What a step that needs no fit has to stay within, so that the search takes it up.

        Without a binding limit, one that `reduces` the model stands in for a fit, which would be
        held to nothing. So it only must not ruin the model.
        """
        return self.binding_limit or replace(self.limit, only_ruin=reduces)

    def is_met_by(self, gain: Gain) -> bool:
        return self.aim is not None and gain.cut(self.measure) >= self.aim.cut
