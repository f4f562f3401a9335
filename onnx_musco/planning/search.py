"""Find the strongest cut within a limit, in few trials, since each is a whole fit."""

import math
from collections.abc import Callable

import numpy as np

_TRIALS = 6
_CLOSE_ENOUGH = 1.03
_FIRST_CUT = 1.5
_HARMLESS_DAMAGE = 1e-4
_LONGEST_STRIDE = 1.7


class CutSearch:
    """The predicted damage gives the curve its shape, and trials give it its scale.

    A trial's load is how much of the limit it used. If the limit is a floor, which the user did
    not ask for, a trial that is roughly at it ends the search. `floor` is then the predicted error
    at which it is expected.
    """

    def __init__(
        self,
        damage: Callable[[float], float],
        ceiling: float,
        from_ceiling: bool,
        floor: float | None,
    ) -> None:
        self._damage, self._ceiling = damage, ceiling
        self._from_ceiling, self._thorough = from_ceiling, floor is None
        self._floor = floor
        self._within, self._beyond = (1.0, 0.0), (math.inf, math.inf)
        self.trials = 0

    def record(self, cut: float, load: float) -> None:
        self.trials += 1
        if load <= 1:
            self._within = cut, load
        else:
            self._beyond = cut, load

    def time_share(self) -> float:
        """The part of the remaining training time for the next trial."""
        likely_last = self._from_ceiling and not (self.trials and self._thorough)
        return 0.5 if likely_last else 1 / (_TRIALS - self.trials)

    def next_cut(self) -> float | None:
        if not self.trials and self._floor:
            cut = self._cut_at(self._floor, 1.0, self._ceiling)
            return min(max(cut, _CLOSE_ENOUGH**3), self._ceiling)
        if not self.trials:
            harmless = self._cut_at(math.sqrt(_HARMLESS_DAMAGE), 1.0, self._ceiling)
            return (
                self._ceiling
                if self._from_ceiling
                else min(max(_FIRST_CUT, harmless), self._ceiling)
            )
        (low, low_load), (high, high_load) = self._within, self._beyond
        found = low == self._ceiling or low_load > (0.9 if self._thorough else 0.6)
        if found or self.trials == _TRIALS or high < _CLOSE_ENOUGH * low:
            return None
        aim = 0.95 if self._thorough else 0.9
        low_error = math.sqrt(self._damage(low))
        if high == math.inf:
            top = min(low * _LONGEST_STRIDE, self._ceiling)
            cut = self._cut_at(low_error * aim / low_load, low, top) if low_load > 0.1 else top
            return min(max(cut, _CLOSE_ENOUGH * low), top)
        part = (aim - low_load) / (high_load - low_load)
        error = low_error + part * (math.sqrt(self._damage(high)) - low_error)
        span = high / low
        return float(np.clip(self._cut_at(error, low, high), low * span**0.15, low * span**0.9))

    def _cut_at(self, error: float, low: float, high: float) -> float:
        if self._damage(high) <= error**2:
            return high
        for _ in range(8):
            middle = math.sqrt(low * high)
            low, high = (middle, high) if self._damage(middle) <= error**2 else (low, middle)
        return low
