"""The search: what needs no fit is tried first, and then fits, until the goal or the limit."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

from onnx_musco.costs.counted import Costs, MacCosts, ParameterCosts, SizeCosts
from onnx_musco.costs.latency import LatencyCosts
from onnx_musco.costs.sites import ChainSite, Plan
from onnx_musco.costs.timer import LayerTimer
from onnx_musco.events import warn
from onnx_musco.recipe.recipe import Applier, Built
from onnx_musco.runtime.probe import probe
from onnx_musco.search.durations import estimate
from onnx_musco.search.goal import Goal
from onnx_musco.search.ladder import Ladder
from onnx_musco.search.levels import Levels
from onnx_musco.search.measure import Meter
from onnx_musco.search.musco import Musco
from onnx_musco.search.next_cut import TRIALS, CutSearch
from onnx_musco.search.schedule import OutOfTime, Schedule, Stage
from onnx_musco.search.spare_time import SpareTime
from onnx_musco.search.stop import NoFit, StopReason
from onnx_musco.search.trials import Trials, Verdict, Winner, fraction_used
from onnx_musco.tasks.limit import Limit
from onnx_musco.techniques.factorize.rank_rule import RankRule
from onnx_musco.techniques.factorize.step import Factorize
from onnx_musco.techniques.technique import Context, Draft, FittedTechnique, Step

_MAX_OPEN_ROUNDS = 12
_WORTHWHILE_CUT = 1.02
_STAND_IN_SECONDS = 2.0
# About this share of a fit takes as long on few samples as on many.
_SOLVES = 0.35
_LEAST_EFFORT = 0.15
_TRAINING_TO_FIT = 3


class Search:
    """Proposes candidates to `trials`, which keeps the winner."""

    def __init__(
        self,
        goal: Goal,
        context: Context,
        applier: Applier,
        meter: Meter,
        schedule: Schedule,
        on_best: Callable[[Winner], None],
    ) -> None:
        self._goal, self._context, self._options = goal, context, context.options
        self._applier, self._meter, self._schedule = applier, meter, schedule
        self.trials = Trials(goal, meter, applier.checkpoint, on_best, schedule.has_deadline)
        self._original = Built(Draft(context.reference.network))
        self._levels = Levels(applier, self.trials)
        self._musco = Musco(applier, context.options.layer_groups)
        self._fitted = [each for each in applier.techniques if isinstance(each, FittedTechnique)]
        self._climbed: tuple[Ladder, CutSearch] | None = None
        self._no_fit: NoFit | None = NoFit.NOT_NEEDED

    def run(self) -> StopReason:
        context, trials, schedule = self._context, self.trials, self._schedule
        schedule.begin(
            lambda: estimate(context, self._meter.scorers, self._levels.likely_trials),
            context.tuner.seconds_left,
        )
        reason = StopReason.OUT_OF_TIME
        with schedule.on_time(trials.scored):
            reason = self._search()
        if reason is StopReason.OUT_OF_TIME:
            self._no_fit = NoFit.NO_TIME
        best = trials.best
        SpareTime(self._applier, trials, context.tuner, schedule, self._try_bolder).spend()
        before, after = (each and each.recipe.untrained() for each in (best, trials.best))
        return reason if before == after else StopReason.TIME_SPENT

    def why_no_fit(self) -> NoFit | None:
        """None if a fit won, or if the layers were weighed and none was worth one."""
        if any(recipe.all(Factorize) for recipe in self.trials.scored):
            return None if self.trials.a_fit_won() else NoFit.NONE_WON
        return self._no_fit

    def _search(self) -> StopReason:
        options, scope, schedule = self._options, self._context.scope, self._schedule
        fits_follow = bool(scope.blocks or scope.widths or any(scope.chains.values()))
        most = fits_follow * (TRIALS if self._goal.binding_limit else 1)
        schedule.foresee(_stages(int(fits_follow)), _stages(most))
        with schedule.stage(Stage.LEVELS):
            self._levels.choose(self._original, fits_follow)
        if not self._goal.dictated and (winner := self.trials.winner):
            if self._goal.is_met_by(winner.trial):
                return StopReason.TARGET_MET
            # With time to spare, training may make room for a fit.
            if self._levels.limit_is_spent and not schedule.has_deadline:
                return StopReason.NEAR_LIMIT
        self._require_time(schedule.expected(Stage.SURVEY))
        self._no_fit = None
        schedule.foresee(_stages(1, 0), _stages(most, 0))
        if not self._goal.dictated:
            return self._climb()
        self._allow_time(options.steps or 1, trains=True)
        with schedule.stage(Stage.FIT):
            return self._follow_plan() if options.rank_rule() == "auto" else self._follow_rule()

    @cached_property
    def costs(self) -> Costs:
        """Prices in the goal's measure, for models that end with the steps that need no fit."""
        draft, deployment = self._stand_in(), self._context.deployment
        if self._goal.measure == "size":
            real, meter = self.trials.best.draft if self.trials.best else draft, self._meter
            sizes = meter.original_bytes, meter.cut(real, "size")
            return SizeCosts(draft.network, real.finished, *sizes)
        if self._goal.measure == "params":
            return ParameterCosts(draft.network)
        if self._goal.measure == "macs":
            tensors = probe(draft.network, self._context.reference.data.sample(0))
            return MacCosts(draft.network, tensors, self._meter.original_macs)
        timer = LayerTimer(draft.network, deployment.device, draft.precision)
        return LatencyCosts(draft.network, draft.finished, deployment, timer, self._options.align)

    def _follow_plan(self) -> StopReason:
        steps = [step for technique in self._fitted for step in technique.planned]
        *_, model = self._musco.follow(self._original, steps)
        if not self._levels.candidate(model).recipe.steps:
            return self._without_fits(StopReason.NOTHING_TO_GAIN)
        verdict = self._judge(model, self._goal.binding_limit)
        if not model.recipe.steps:
            return self._without_fits(StopReason.NO_FIT_ASKED)
        return StopReason.STEPS_DONE if verdict.accepted else StopReason.STEP_BREAKS_LIMIT

    def _follow_rule(self) -> StopReason:
        goal, model = self._goal, None
        rule = RankRule(self._options, self._context.scope.selection.layers, self.costs)
        rounds = self._options.steps or (
            _MAX_OPEN_ROUNDS if goal.target or goal.binding_limit else 1
        )
        for model in self._musco.run(self._original, lambda _, now: rule.next_step(now), rounds):
            verdict = self._judge(model, goal.binding_limit)
            if not verdict.accepted:
                return StopReason.STEP_BREAKS_LIMIT
            if goal.is_met_by(verdict.trial):
                return StopReason.TARGET_MET
        if model is None:
            return self._without_fits(StopReason.NOTHING_TO_GAIN)
        if not self.trials.a_fit_won():
            return StopReason.NOT_FASTER
        return StopReason.RANKS_SETTLED if rule.settled else StopReason.STEPS_DONE

    def _climb(self) -> StopReason:
        """Try the target's rung. If a limit breaks, or stands alone, find the highest within it."""
        goal, aim, start = self._goal, self._goal.aim, self._levels.start
        parts = self._applier.techniques, self._applier.checkpoint, self._speedup, self._stand_in
        with self._schedule.stage(Stage.SURVEY):
            ladder = Ladder(self.costs, *parts)
            gained = start.cut(goal.measure) if start else 1.0
            asked = aim.cut if aim and goal.target else math.inf
            if is_worthwhile := ladder.reachable >= min(_WORTHWHILE_CUT * gained, asked):
                ladder.damage(1)
        limit = goal.binding_limit
        if ladder.reachable < asked < math.inf:
            limit = goal.limit
            layers = [e for s in ladder.leanest if isinstance(s, ChainSite) for e in s.layers]
            warn(
                f"--target {aim} is out of reach: the smallest chains give "
                f"{goal.measure}={ladder.reachable:.2f}; {self.costs.explain_ceiling(layers)}"
            )
        if not is_worthwhile:
            stop = StopReason.SMALLEST_REACHED if start else StopReason.NOTHING_TO_GAIN
            unwanted = all(self._options.leaves_out(each.reduce or "") for each in self._fitted)
            return self._without_fits(StopReason.NO_FIT_ASKED if unwanted else stop)

        ceiling = min(ladder.reachable, aim.cut if aim else math.inf)
        used = fraction_used(limit, start) if limit and start else None
        lowest = min(self.costs.head_start if start else 1.0, ceiling)
        cuts = CutSearch(ladder.damage, ceiling, bool(aim), limit, (lowest, used))
        tried: list[tuple[Plan, Verdict]] = []
        won_at, self._climbed = None, (ladder, cuts)
        while (cut := cuts.next_cut()) is not None:
            best, plan = self.trials.best, ladder.rung(cuts.trials, cut, roughly=aim is None)
            # With coarse ranks, several cuts share a plan.
            verdict = next((each for earlier, each in tried if earlier == plan), None)
            if verdict is None:
                steps = ladder.steps(plan, self._options.steps or 1)
                verdict = self._try_rung(steps, limit, cuts.time_share() if limit else 1.0)
            tried.append((plan, verdict))
            is_sized = goal.measure == "size" and cut == asked and verdict.accepted
            if is_sized and ladder.corrects(cut / verdict.trial.size_cut):
                continue
            cuts.record(cut, verdict.used)
            if self.trials.best is not best or (won_at and verdict.accepted):
                won_at = cut

        if won_at == ceiling:
            return (
                StopReason.TARGET_MET if aim and aim.cut == ceiling else StopReason.SMALLEST_REACHED
            )
        if won_at:
            return StopReason.NEAR_LIMIT
        if not any(verdict.accepted for _, verdict in tried):
            return StopReason.MILDEST_BREAKS_LIMIT
        return StopReason.NOT_FASTER_WITHIN_LIMIT if limit else StopReason.NOT_FASTER

    def _try_rung(self, steps: Sequence[Step], limit: Limit | None, time_share: float) -> Verdict:
        """With `--time`, a single fit is judged as it is, and only trained if time is to spare."""
        self._require_time()
        rounds = self._options.steps or 1
        work = self._allow_time(rounds, trains=rounds > 1)
        with self._schedule.stage(Stage.FIT, rounds * work):
            for model in self._musco.follow(self._original, steps, time_share):
                verdict = self._judge(model, limit)
        if not verdict.accepted and not any(each.gained for each in model.draft.trainings):
            # All later cuts are milder, and leave training even less to find.
            self._context.tuner.stop_unless_asked()
        return verdict

    def _judge(self, model: Built, limit: Limit | None) -> Verdict:
        with self._schedule.stage(Stage.JUDGE):
            return self._levels.judge(model, limit)

    def _try_bolder(self, reach: float) -> None:
        """Fit a rung that should use so many times the limit, if that leaves time to train it."""
        schedule = self._schedule
        trial = schedule.expected(Stage.FIT) + schedule.expected(Stage.JUDGE)
        if self._climbed and schedule.left() > _TRAINING_TO_FIT * trial:
            ladder, cuts = self._climbed
            if cut := cuts.next_cut_using(reach):
                steps = ladder.steps(ladder.rung(cuts.trials, cut, roughly=self._goal.aim is None))
                with schedule.on_time(self.trials.scored):
                    cuts.record(cut, self._try_rung(steps, self._goal.binding_limit, 0).used)

    def _require_time(self, before: float = 0) -> None:
        """A run that has a result starts no fit that it cannot finish and judge."""
        schedule = self._schedule
        fit = _work(_LEAST_EFFORT) * schedule.expected(Stage.FIT)
        if self.trials.scored and schedule.left() < before + fit + schedule.expected(Stage.JUDGE):
            raise OutOfTime

    def _allow_time(self, fits: int, trains: bool) -> float:
        """Size the next fits and their training to `--time`. Returns their share of usual work."""
        schedule, factorizer = self._schedule, self._context.factorizer
        if schedule.has_deadline:
            usual = fits * schedule.expected(Stage.FIT)
            left = schedule.left() - fits * schedule.expected(Stage.JUDGE)
            share = left / usual / (2 if self._goal.binding_limit else 1.2)
            factorizer.effort = min(max((share - _SOLVES) / (1 - _SOLVES), _LEAST_EFFORT), 1)
            self._context.tuner.allow(trains * (left - usual * _work(factorizer.effort)))
        return _work(factorizer.effort)

    def _without_fits(self, reason: StopReason) -> StopReason:
        """Why a run that fitted nothing ended: for that reason, unless all its trials failed."""
        if self.trials.best or not self.trials.scored:
            return reason
        within = self.trials.any_within_limit
        return StopReason.NOTHING_FASTER if within else StopReason.ALL_BREAK_LIMIT

    def _stand_in(self, steps: Sequence[Step] = ()) -> Draft:
        last_steps = self._levels.candidate(self._original).last_steps
        return self._applier.stand_in(self._original.draft, [*steps, *last_steps])

    def _speedup(self, steps: Sequence[Step]) -> float:
        return self._context.deployment.speedup(self._stand_in(steps).finished, _STAND_IN_SECONDS)


def _stages(fits: int, levels: int = 1) -> dict[Stage, int]:
    return {Stage.LEVELS: levels, Stage.SURVEY: min(fits, 1), Stage.FIT: fits, Stage.JUDGE: fits}


def _work(effort: float) -> float:
    return _SOLVES + (1 - _SOLVES) * effort
