"""The models that a search has made, and which of them wins."""

from dataclasses import dataclass

from onnx_musco.loop.musco import Outcome
from onnx_musco.tasks.limit import Limit


@dataclass(frozen=True)
class Trial:
    """`cut` is the one that it was planned for, if any."""

    outcome: Outcome
    cut: float | None

    @property
    def speedup(self) -> float:
        return self.outcome.kept.speedup if self.outcome.kept else 0.0

    @property
    def quantized(self) -> bool:
        return bool(self.outcome.kept and self.outcome.kept.quantized)


class Trials:
    """`start` needed no fit, and was judged already. Unless `by_speed`, the planned cut decides."""

    def __init__(self, start: Outcome, limit: Limit | None, by_speed: bool) -> None:
        self._start, self._limit, self._by_speed = start, limit, by_speed
        self._all = [Trial(start, None)] if start.kept else []

    def add(self, outcome: Outcome, cut: float) -> None:
        self._all.append(Trial(outcome, cut))

    def load(self, outcome: Outcome) -> float:
        if not (self._limit and outcome.kept):
            return 0.0
        scores = [each.outcome.kept.score for each in self._all if each.outcome.kept]
        return self._limit.likely_load(outcome.kept.score, scores)

    def best(self) -> Trial | None:
        """Timings are noisy, so they decide only between trials of different kinds."""
        ranked = sorted(filter(self._counts, self._all), key=lambda t: (t.cut or 0, t.speedup))
        if not (ranked and self._by_speed):
            return ranked[-1] if ranked else None
        strongest = {(trial.cut is None, trial.quantized): trial for trial in ranked}
        return max(strongest.values(), key=lambda trial: trial.speedup)

    def speedup_to_beat(self, cut: float) -> float:
        """What another model of that cut would need to win."""
        best = self.best()
        return best.speedup if best and (self._by_speed or (best.cut or 0) >= cut) else 0.0

    def _counts(self, trial: Trial) -> bool:
        useless = self._by_speed and trial.speedup <= 1
        within = trial.outcome is self._start or self.load(trial.outcome) <= 1
        return within and not useless
