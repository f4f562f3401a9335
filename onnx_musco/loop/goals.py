"""Turn the user's goal into runs of the loop."""

import math
from dataclasses import asdict, dataclass, replace

from onnx_musco.checkpoint import Checkpoint, Saved
from onnx_musco.events import warn
from onnx_musco.factorize.chain import Choice, Plan
from onnx_musco.inputs.options import Target
from onnx_musco.loop.musco import Loop, Outcome, Schedule
from onnx_musco.loop.stop import StopReason
from onnx_musco.planning.budget import Budget
from onnx_musco.planning.costs import Costs
from onnx_musco.planning.narrowing import leanest_plan
from onnx_musco.planning.paper import RankRule
from onnx_musco.planning.search import CutSearch
from onnx_musco.tasks.limit import Limit

PLAIN_TARGET = Target("macs", 2.0)
_MAX_OPEN_STEPS = 12
_WORTHWHILE_CUT = 1.02


@dataclass(frozen=True)
class Goal:
    """`limit` is the user's `--max-drop` or, without that, the floor."""

    target: Target | None
    limit: Limit
    steps: int | None

    @property
    def max_drop(self) -> Limit | None:
        return None if self.limit.max_drop is None else self.limit


def follow_plan(loop: Loop, plan: Plan, goal: Goal, checkpoint: Checkpoint) -> Outcome:
    return loop.run(Schedule.of([plan], goal.max_drop), checkpoint)


def follow_rule(loop: Loop, rule: RankRule, goal: Goal, checkpoint: Checkpoint) -> Outcome:
    steps = goal.steps or (_MAX_OPEN_STEPS if goal.target or goal.max_drop else 1)
    schedule = Schedule(lambda _, now: rule.next_plan(now), steps, goal.target, goal.max_drop)
    return loop.run(schedule, checkpoint)


def share_budget(loop: Loop, costs: Costs, goal: Goal, checkpoint: Checkpoint) -> Outcome:
    """Try the target. If a limit breaks, or stands alone, find the strongest cut within it."""
    target, leanest = goal.target, leanest_plan(costs, loop.reduction.sites())
    reachable = float(checkpoint.recall("reachable", lambda: Saved(costs.cut(leanest))).facts)
    out_of_reach = target is not None and reachable < target.cut
    if target and out_of_reach:
        warn(
            f"--target {target} is out of reach: the smallest chains give "
            f"{target.measure}={reachable:.2f}; {costs.explain_ceiling(leanest)}"
        )
    if reachable < min(_WORTHWHILE_CUT, target.cut if target else math.inf):
        return Outcome()
    aim = target or (None if goal.max_drop else PLAIN_TARGET)
    limit = goal.limit if target is None or out_of_reach else goal.max_drop
    budget = Budget(costs, loop.reduction, checkpoint)
    ceiling = min(reachable, aim.cut) if aim else reachable
    search = CutSearch(budget.damage, ceiling, bool(aim), limit.expected_harm if limit else None)
    outcome, cut = _search(loop, budget, search, limit, goal.steps or 1, checkpoint)
    if cut == ceiling:
        met = aim is not None and cut == aim.cut
        outcome = replace(
            outcome, stop=StopReason.TARGET_MET if met else StopReason.SMALLEST_REACHED
        )
    if limit is None:
        return outcome
    return _with_leftover_time(loop, outcome, limit, checkpoint.within("leftover"))


def keep_original(loop: Loop, outcome: Outcome, limit: Limit, checkpoint: Checkpoint) -> Outcome:
    """Where nothing was reduced, finishing the original may still gain something."""
    step = loop.meter.measure(loop.original, [], checkpoint)
    outcome = replace(outcome, steps=(*outcome.steps, step))
    if limit.load(step.score) > 1:
        return outcome
    return replace(outcome, network=loop.original, kept=step)


def _search(
    loop: Loop,
    budget: Budget,
    search: CutSearch,
    limit: Limit | None,
    steps: int,
    checkpoint: Checkpoint,
) -> tuple[Outcome, float | None]:
    """The strongest trial within the limit, with the steps of all trials, and its cut."""
    best, best_cut = Outcome(stop=StopReason.MILDEST_BREAKS_LIMIT), None
    trials: list[tuple[Plan, Outcome]] = []
    while (cut := search.next_cut()) is not None:
        place = checkpoint.within(f"trial{search.trials}")
        plan = _recalled_plan(budget, cut, place)
        # With coarse ranks, several cuts share a plan.
        outcome = next((outcome for earlier, outcome in trials if earlier == plan), None)
        if outcome is None:
            plans = budget.steps(plan, steps)
            outcome = _trial(loop, plans, search.time_share() if limit else 1.0, place)
            trials.append((plan, outcome))
        load = limit.load(outcome.steps[-1].score) if limit else 0.0
        search.record(cut, load)
        if load <= 1:
            best, best_cut = replace(outcome, stop=StopReason.NEAR_LIMIT), cut
    return replace(best, steps=tuple(step for _, each in trials for step in each.steps)), best_cut


def _trial(loop: Loop, plans: list[Plan], time_share: float, checkpoint: Checkpoint) -> Outcome:
    outcome = loop.run(Schedule.of(plans, time_share=time_share), checkpoint)
    if outcome.kept:
        return outcome
    # Simplifying the graph was enough, as it can be for an old exporter's.
    step = loop.meter.measure(loop.original, [], checkpoint)
    return Outcome(loop.original, step, {}, (step,))


def _with_leftover_time(
    loop: Loop, outcome: Outcome, limit: Limit, checkpoint: Checkpoint
) -> Outcome:
    """Training time that the search set aside and did not need goes to its winner."""
    if outcome.network is None or not loop.tuner.has_time_left():
        return outcome
    network, training = loop.tuner.tune(outcome.network, 1.0, checkpoint)
    if training is None:
        return outcome
    step = loop.meter.measure(network, [training], checkpoint)
    outcome = replace(outcome, steps=(*outcome.steps, step))
    return replace(outcome, network=network, kept=step) if limit.load(step.score) <= 1 else outcome


def _recalled_plan(budget: Budget, cut: float, checkpoint: Checkpoint) -> Plan:
    """A plan for latency depends on the clock, so a resumed run must not make it again."""
    saved = checkpoint.recall(
        "plan", lambda: Saved({name: asdict(c) for name, c in budget.plan(cut).items()})
    )
    return {name: Choice(c["method"], tuple(c["ranks"])) for name, c in saved.facts.items()}
