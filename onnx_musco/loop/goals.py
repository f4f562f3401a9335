"""Turn the user's goal into runs of the loop."""

import logging
import math
from dataclasses import asdict, replace

from onnx_musco.algebra.chain import Choice, Plan
from onnx_musco.checkpoint import Checkpoint, Saved
from onnx_musco.events import warn
from onnx_musco.loop.goal import Goal
from onnx_musco.loop.musco import Loop, Outcome, Schedule
from onnx_musco.loop.stop import StopReason
from onnx_musco.loop.trials import Trials
from onnx_musco.planning.budget import Budget
from onnx_musco.planning.costs import Costs
from onnx_musco.planning.narrowing import leanest_plan
from onnx_musco.planning.paper import RankRule
from onnx_musco.planning.search import CutSearch
from onnx_musco.tasks.limit import Limit

logger = logging.getLogger(__name__)

_MAX_OPEN_STEPS = 12
_WORTHWHILE_CUT = 1.02


def follow_plan(loop: Loop, plan: Plan, goal: Goal, checkpoint: Checkpoint) -> Outcome:
    return loop.run(Schedule.of([plan], goal.max_drop), checkpoint)


def follow_rule(loop: Loop, rule: RankRule, goal: Goal, checkpoint: Checkpoint) -> Outcome:
    steps = goal.steps or (_MAX_OPEN_STEPS if goal.target or goal.max_drop else 1)
    schedule = Schedule(lambda _, now: rule.next_plan(now), steps, goal.target, goal.max_drop)
    return loop.run(schedule, checkpoint)


def share_budget(
    loop: Loop, costs: Costs, goal: Goal, start: Outcome, checkpoint: Checkpoint
) -> Outcome:
    """Try the target. If a limit breaks, or stands alone, find the strongest cut within it.

    `start` is what was gained without a fit, and is given back unless a fit does better.
    """
    aim, leanest = goal.aim, leanest_plan(costs, loop.reduction.sites())
    reachable = float(checkpoint.recall("reachable", lambda: Saved(costs.cut(leanest))).facts)
    costs.learn(leanest, reachable)
    out_of_reach = bool(goal.target and aim and reachable < aim.cut)
    if out_of_reach:
        warn(
            f"--target {aim} is out of reach: the smallest chains give "
            f"{goal.measure}={reachable:.2f}; {costs.explain_ceiling(leanest)}"
        )
    gained = start.kept.cut(goal.measure) if start.kept else 1.0
    if reachable < min(_WORTHWHILE_CUT * gained, aim.cut if aim and goal.target else math.inf):
        stop = StopReason.SMALLEST_REACHED if start.kept else StopReason.NOTHING_TO_GAIN
        return replace(start, stop=stop)
    limit = goal.limit if out_of_reach else goal.binding_limit
    budget = Budget(costs, loop.reduction, checkpoint)
    ceiling = min(reachable, aim.cut) if aim else reachable
    load = limit.load(start.kept.score) if limit and start.kept else None
    first = min(costs.head_start if start.kept else 1.0, ceiling), load
    search = CutSearch(budget.damage, ceiling, bool(aim), limit, first)
    outcome, cut = _search(loop, budget, search, goal, limit, start, checkpoint)
    if cut == ceiling:
        met = aim is not None and cut == aim.cut
        outcome = replace(
            outcome, stop=StopReason.TARGET_MET if met else StopReason.SMALLEST_REACHED
        )
    if limit is None:
        return outcome
    return _with_leftover_time(loop, outcome, limit, checkpoint.within("leftover"))


def keep_original(
    loop: Loop, outcome: Outcome, limit: Limit | None, checkpoint: Checkpoint
) -> Outcome:
    """Where nothing was reduced, finishing the original may still gain something."""
    step = loop.meter.measure(loop.original, loop.finish, [], checkpoint)
    outcome = replace(outcome, steps=(*outcome.steps, step))
    if limit and limit.load(step.score) > 1:
        return outcome
    return replace(outcome, network=loop.original, kept=step, finish=loop.finish)


def _search(
    loop: Loop,
    budget: Budget,
    search: CutSearch,
    goal: Goal,
    limit: Limit | None,
    start: Outcome,
    checkpoint: Checkpoint,
) -> tuple[Outcome, float | None]:
    """The strongest trial within the limit, with the steps of all trials, and its cut."""
    fitted: list[tuple[Plan, Outcome]] = []
    trials, steps = Trials(start, limit, goal.measure == "latency"), list(start.steps)
    while (cut := search.next_cut()) is not None:
        place = checkpoint.within(f"trial{search.trials}")
        plan = _recalled_plan(budget, cut, goal.aim is None, place)
        # With coarse ranks, several cuts share a plan.
        outcome = next((outcome for earlier, outcome in fitted if earlier == plan), None)
        if outcome is None:
            plans = budget.steps(plan, goal.steps or 1)
            outcome = _trial(loop, plans, search.time_share() if limit else 1.0, place)
            fitted.append((plan, outcome))
            steps += outcome.steps
        trials.add(outcome, cut)
        logger.info("cut %.2f, harm %.3f: %s", cut, budget.damage(cut) ** 0.5, outcome.kept)
        search.record(cut, load := trials.load(outcome))
        if load > 1 and not any(each.gained for step in outcome.steps for each in step.training):
            # All later cuts are milder, and leave training even less to find.
            loop.tuner.stop_unless_asked()
        to_beat = trials.speedup_to_beat(cut)
        if goal.either_precision and (other := _in_float(loop, outcome, to_beat, place)):
            trials.add(other, cut)
            steps += other.steps
    if best := trials.best():
        return replace(best.outcome, steps=tuple(steps), stop=StopReason.NEAR_LIMIT), best.cut
    return Outcome(steps=tuple(steps), stop=StopReason.MILDEST_BREAKS_LIMIT), None


def _trial(loop: Loop, plans: list[Plan], time_share: float, checkpoint: Checkpoint) -> Outcome:
    outcome = loop.run(Schedule.of(plans, time_share=time_share), checkpoint)
    if outcome.kept:
        return outcome
    # Simplifying the graph was enough, as it can be for an old exporter's.
    step = loop.meter.measure(loop.original, loop.finish, [], checkpoint)
    return Outcome(loop.original, step, {}, (step,), finish=loop.finish)


def _in_float(
    loop: Loop, outcome: Outcome, to_beat: float, checkpoint: Checkpoint
) -> Outcome | None:
    """The same fit without INT8, if its speed-up is above the one `to_beat`."""
    if not (loop.finish.scheme and outcome.network):
        return None
    network, finish = outcome.network, replace(loop.finish, scheme=None)
    place = checkpoint.within("float")
    timed = place.recall("speedup", lambda: Saved(loop.meter.speedup(finish(network).network)))
    if timed.facts <= to_beat:
        return None
    step = loop.meter.measure(network, finish, [], place)
    return replace(outcome, kept=step, steps=(step,), finish=finish)


def _with_leftover_time(
    loop: Loop, outcome: Outcome, limit: Limit, checkpoint: Checkpoint
) -> Outcome:
    """Training time that the search set aside and did not need goes to its winner."""
    if outcome.network in (None, loop.original) or not loop.tuner.has_time_left():
        return outcome
    assert outcome.network and outcome.finish
    network, training = loop.tuner.tune(outcome.network, 1.0, checkpoint)
    if training is None:
        return outcome
    step = loop.meter.measure(network, outcome.finish, [training], checkpoint)
    outcome = replace(outcome, steps=(*outcome.steps, step))
    return replace(outcome, network=network, kept=step) if limit.load(step.score) <= 1 else outcome


def _recalled_plan(budget: Budget, cut: float, roughly: bool, checkpoint: Checkpoint) -> Plan:
    """A plan for latency depends on the clock, so a resumed run must not make it again."""
    saved = checkpoint.recall(
        "plan", lambda: Saved({name: asdict(c) for name, c in budget.plan(cut, roughly).items()})
    )
    return {name: Choice(c["method"], tuple(c["ranks"])) for name, c in saved.facts.items()}
