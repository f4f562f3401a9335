"""The candidates that a search has measured, and the one rule by which one of them wins."""

from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property

from onnx_musco.checkpoint import Checkpoint
from onnx_musco.events import trial_logger
from onnx_musco.recipe.recipe import Applier, Built, Recipe
from onnx_musco.runtime.timing import fixed
from onnx_musco.search.goal import Goal
from onnx_musco.search.measure import Gain, Meter, Trial, stored_score
from onnx_musco.tasks.limit import Limit
from onnx_musco.tasks.task import Score
from onnx_musco.techniques.quantize.technique import Quantize
from onnx_musco.techniques.technique import Draft, Step

# Two timings of one model differ by nearly this much.
_WORTHWHILE_SPEEDUP = 1.03
# On a busy machine, speed-ups that were measured minutes apart can be this far off each other.
_TIMING_DRIFT = 1.3


@dataclass(frozen=True)
class Candidate:
    """A `fitted` model with the steps that need no fit, which are applied only if it is run."""

    fitted: Built
    last_steps: tuple[Step, ...]
    applier: Applier

    @property
    def recipe(self) -> Recipe:
        return self.fitted.recipe.then(*self.last_steps)

    @cached_property
    def built(self) -> Built:
        """Its recipe lacks the steps that turned out to change nothing."""
        return self.applier.apply(self.fitted, *self.last_steps)

    @property
    def draft(self) -> Draft:
        return self.built.draft


@dataclass(frozen=True)
class Verdict:
    """The fraction of the limit that a trial `used`, and whether it `gains` over its rival."""

    trial: Trial
    used: float
    gains: bool

    @property
    def accepted(self) -> bool:
        return self.gains and self.used <= 1


@dataclass(frozen=True)
class Winner:
    """`number` is the trial's place among all, from 1."""

    recipe: Recipe
    draft: Draft
    trial: Trial
    number: int


@dataclass
class Trials:
    """Each recipe is timed once and scored once. `on_best` is told of each new winner.

    `unproven` is the best candidate that is within the limit only by the estimate of its drop.
    Those that broke the limit are `missed`. They take memory, so only some runs keep them.
    """

    goal: Goal
    meter: Meter
    checkpoint: Checkpoint
    on_best: Callable[[Winner], None]
    keeps_missed: bool
    scored: dict[Recipe, Trial] = field(default_factory=dict)
    missed: list[Candidate] = field(default_factory=list)
    best: Candidate | None = None
    unproven: Candidate | None = None
    any_within_limit: bool = False

    @property
    def winner(self) -> Winner | None:
        return self._as_winner(self.best) if self.best else None

    def judge(
        self, candidate: Candidate, limit: Limit | None, rival: Gain | None = None
    ) -> Verdict:
        """The acceptance rule: a candidate wins if it is within the limit and beats the best.

        A step that is optional must also gain over its `rival`, the same model without it.
        """
        is_new, trial = candidate.recipe not in self.scored, self._score(candidate)
        used = fraction_used(limit, trial, self.scored.values()) if limit else 0.0
        verdict = Verdict(trial, used, rival is None or self._is_worthwhile(trial, rival))
        if is_new and limit:
            trial_logger.info("Trial %d: %s", len(self.scored), _outcome(candidate, verdict, limit))
        self.any_within_limit |= used <= 1
        if self.keeps_missed and verdict.gains and used > 1:
            self.missed.append(replace(candidate))
        if verdict.accepted:
            if self._beats(self.best, candidate):
                self.best = candidate
                self.on_best(self._as_winner(candidate))
        elif verdict.gains and limit and fraction_used(limit.by_estimate, trial) <= 1:
            self._note_unproven(candidate)
        return verdict

    def could_win(self, candidate: Candidate) -> bool:
        """Whether it gets further toward the goal than the best, or as far and is faster.

        This needs no score, which takes far longer than a timing.
        """
        return self._beats(self.best, candidate)

    def settle(self) -> Trial | None:
        """Without a winner, the unproven candidate wins. Otherwise it is returned, if better."""
        if self.best is None:
            self.best = self.unproven
        elif self.unproven and self._beats(self.best, self.unproven):
            return self.scored[self.unproven.recipe]
        return None

    def a_fit_won(self) -> bool:
        return bool(self.best and self.best.fitted.recipe.steps)

    def gain(self, candidate: Candidate) -> Gain:
        place = candidate.recipe.untrained().place(self.checkpoint)
        return Gain(**place.fact("gain", lambda: asdict(self.meter.gain(candidate.draft))))

    def _as_winner(self, candidate: Candidate) -> Winner:
        recipe = candidate.recipe
        number = list(self.scored).index(recipe) + 1
        return Winner(candidate.built.recipe, candidate.draft, self.scored[recipe], number)

    def _note_unproven(self, candidate: Candidate) -> None:
        if self._beats(self.unproven, candidate):
            self.unproven = candidate
            if self.best is None:
                self.on_best(self._as_winner(candidate))

    def _beats(self, best: Candidate | None, candidate: Candidate) -> bool:
        if best is None:
            return not self.goal.is_speed or self.gain(candidate).speedup > 1
        if best.recipe.untrained() == candidate.recipe.untrained():
            old, new = (self._score(each).score.output_error for each in (best, candidate))
            return new < old
        lead = self._progress(candidate) - self._progress(best)
        return lead > 0 if lead else self._speedup_over(best, candidate) > 1

    def _progress(self, candidate: Candidate) -> float:
        """How far a candidate gets toward a goal that is not speed."""
        if self.goal.is_speed:
            return 0
        if self.goal.dictated and self.goal.measure != "size":
            return len(candidate.fitted.recipe.untrained().steps)
        return self.gain(candidate).cut(self.goal.measure)

    def _speedup_over(self, best: Candidate, candidate: Candidate) -> float:
        """Where their own timings are too close to tell, the two are timed side by side."""
        ratio = self.gain(candidate).speedup / self.gain(best).speedup
        if not 1 / _TIMING_DRIFT < ratio < _TIMING_DRIFT:
            return ratio
        place = candidate.recipe.place(best.recipe.place(self.checkpoint))
        return place.fact("race", lambda: self.meter.race(best.draft, candidate.draft))

    def _is_worthwhile(self, gain: Gain, rival: Gain) -> bool:
        measure = self.goal.measure
        counts_less = not self.goal.is_speed and gain.cut(measure) > rival.cut(measure)
        return counts_less or gain.speedup >= _WORTHWHILE_SPEEDUP * rival.speedup

    def _score(self, candidate: Candidate) -> Trial:
        recipe = candidate.recipe
        if recipe in self.scored:
            return self.scored[recipe]
        gain, place = self.gain(candidate), recipe.place(self.checkpoint)
        most, earlier = self.goal.limit.max_drop, (each.score for each in self.scored.values())
        broke = [each for each in earlier if most is not None and each.drop.value > most]

        def score(number: int) -> Score:
            scorer = self.meter.scorers[number]
            own = place.within(f"set{number}") if number else place
            return stored_score(
                own.fact("score", lambda: asdict(scorer.score(candidate.draft.finished, broke)))
            )

        first, *others = map(score, range(len(self.meter.scorers)))
        on_unlike = place.fact("unlike", lambda: self.meter.error_on_unlike(candidate.draft))
        listed = [each for trial in self.scored.values() for each in trial.training]
        self.scored[recipe] = Trial(
            **asdict(gain),
            score=first,
            training=[each for each in candidate.fitted.draft.trainings if each not in listed],
            reduced=any(step.reduces for step in recipe.steps),
            quantized=bool(recipe.all(Quantize)),
            other_scores=others,
            error_on_unlike=on_unlike,
        )
        return self.scored[recipe]


def _outcome(candidate: Candidate, verdict: Verdict, limit: Limit) -> str:
    steps = ", ".join(step.name.replace("_", " ") for step in candidate.recipe.steps) or "no change"
    trial, within = verdict.trial, "within" if verdict.used <= 1 else "not surely within"
    if fraction_used(limit.by_estimate, trial) > 1:
        within = "beyond"
    lost = fixed(trial.score.drop.value)
    return f"{trial.speedup:.2f}× the speed, {lost} lost, {within} the limit ({steps})"


def fraction_used(limit: Limit, trial: Trial, tried: Iterable[Trial] = ()) -> float:
    """How much of the limit a trial uses, on the set of samples where that is most.

    Of several tries, one may pass by luck. So trials are tested in an order that labels have no
    part in, mildest first, and none passes behind one that failed (Learn then Test).
    """
    wants_proof = limit.max_drop is not None and limit != limit.by_estimate
    milder = (e for e in tried if wants_proof and _is_milder(e.score, trial.score))
    failed = [used for each in milder if (used := fraction_used(limit, each)) > 1]
    return max([*map(limit.used, trial.scores), *failed])


def _is_milder(first: Score, second: Score) -> bool:
    """Whether both its outputs and its answers are nearer to the original's."""
    fewer_changes = (first.drop_without_labels or 0) < (second.drop_without_labels or 0)
    return fewer_changes and first.output_error < second.output_error and first.samples > 0
