"""Find the strongest cut within a limit, in few trials, since each is a whole fit."""

import math
from collections.abc import Callable

import numpy as np

from onnx_musco.tasks.limit import Limit

Tried = tuple[float, float]
"""A cut, and the fraction of the limit that it used."""
TRIALS = 3
_TRIALS_FOR_ANY_RESULT = 6
_CLOSE_ENOUGH = 1.03
_FIRST_CUT = 1.5
_HARMLESS = 0.01
_LONGEST_STRIDE = 2.0
# Damage is predicted from small changes, so it is too hopeful about a deeper first cut.
_BOLDEST_START = 3.0


class CutSearch:
    """The predicted damage gives the curve its shape, and trials give it its scale.

    Each trial tells the fraction of the limit that it used. A default limit, which the user did
    not ask for, need only be roughly reached.
    """

    def __init__(
        self,
        damage: Callable[[float], float],
        ceiling: float,
        from_ceiling: bool,
        limit: Limit | None,
        start: tuple[float, float | None] = (1.0, None),
    ) -> None:
        """`start` is the cut that needs no fit, and what it used if there is such a result."""
        self._damage, self._ceiling, self._from_ceiling = damage, ceiling, from_ceiling
        self._thorough = limit is None or limit.max_drop is not None
        self._expected = limit.expected_harm if limit else None
        self._power = limit.power if limit else 1.0
        self._base, self._starts_with_result = min(start[1] or 0.0, 0.6), start[1] is not None
        self._start: Tried = start[0], self._base
        self._tried: list[Tried] = []

    @property
    def trials(self) -> int:
        return len(self._tried)

    def record(self, cut: float, used: float) -> None:
        self._tried.append((cut, used))

    def time_share(self) -> float:
        """The part of the remaining training time for the next trial."""
        likely_last = self._from_ceiling and not (self.trials and self._thorough)
        return 0.5 if likely_last else 1 / max(TRIALS - self.trials, 2)

    def next_cut(self) -> float | None:
        (low, low_used), (high, _) = within, beyond = self._bracket(1)
        if not self.trials:
            return min(self._first_cut(low), self._ceiling)
        found = low == self._ceiling or low_used > (0.9 if self._thorough else 0.6)
        has_result = self._starts_with_result or any(used <= 1 for _, used in self._tried)
        spent = self.trials >= (TRIALS if has_result else _TRIALS_FOR_ANY_RESULT)
        if found or spent or high < _CLOSE_ENOUGH * low:
            return None
        # A last trial that breaks the limit is wasted.
        aim = 0.92 if self.trials < TRIALS - 1 else max(0.8, (1 + low_used) / 2)
        return self._between(within, beyond, aim)

    def next_cut_using(self, reach: float) -> float | None:
        """A cut that should use nearly so many times the limit, unless one has been tried."""
        within, beyond = self._bracket(max(reach, 1))
        top = min(beyond[0], self._ceiling)
        found = within[1] > 0.8 * reach or top < _CLOSE_ENOUGH**2 * within[0]
        return None if found else self._between(within, beyond, 0.9 * reach)

    def _bracket(self, reach: float) -> tuple[Tried, Tried]:
        """The strongest cut that used at most so many times the limit, and the next stronger."""
        within = max(each for each in (self._start, *self._tried) if each[1] <= reach)
        return within, min((e for e in self._tried if e > within), default=(math.inf, math.inf))

    def _between(self, within: Tried, beyond: Tried, aim: float) -> float:
        (low, low_used), (high, high_used) = within, beyond
        if high == math.inf:
            top, added = min(low * _LONGEST_STRIDE, self._ceiling), low_used - self._base
            wanted = self._harm(low) * (aim - self._base) / max(added, 0.1)
            return min(max(self._cut_at(wanted, low, top), _CLOSE_ENOUGH * low), top)
        part = (aim - low_used) / (high_used - low_used)
        wanted, span = self._harm(low) + part * (self._harm(high) - self._harm(low)), high / low
        return float(np.clip(self._cut_at(wanted, low, high), low * span**0.15, low * span**0.9))

    def _first_cut(self, low: float) -> float:
        if self._from_ceiling and self._thorough:
            return self._ceiling
        if self._expected is None:
            return max(_FIRST_CUT * low, self._cut_at(_HARMLESS, low, self._ceiling))
        wanted = (1 - self._base) * self._expected**self._power
        top = min(low * _BOLDEST_START, self._ceiling)
        return max(self._cut_at(wanted, low, top), low * _CLOSE_ENOUGH**3)

    def _harm(self, cut: float) -> float:
        """In proportion to the fraction of the limit that this cut should add."""
        return math.pow(self._damage(cut), self._power / 2)

    def _cut_at(self, harm: float, low: float, high: float) -> float:
        if self._harm(high) <= harm:
            return high
        for _ in range(8):
            middle = math.sqrt(low * high)
            low, high = (middle, high) if self._harm(middle) <= harm else (low, middle)
        return low
