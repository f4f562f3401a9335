"""Turn the user's goal into runs of the loop."""

import math
from dataclasses import asdict, replace

from onnx_musco.calibrate.factorizer import Plan
from onnx_musco.checkpoint import Checkpoint, Piece
from onnx_musco.events import warn
from onnx_musco.factorize.chain import Choice
from onnx_musco.limits import Limit
from onnx_musco.options import Target
from onnx_musco.pipeline import Outcome, Schedule, run_schedule
from onnx_musco.planning.budget import Budget, leanest_plan
from onnx_musco.planning.costs import MacCosts, ParameterCosts
from onnx_musco.planning.paper import RankRule
from onnx_musco.planning.search import CutSearch
from onnx_musco.runtime.profile import profile
from onnx_musco.workshop import Workshop

PLAIN_TARGET = Target("macs", 2.0)
_MAX_OPEN_STEPS = 12
_WORTHWHILE_CUT = 1.02
_NOTHING_TO_GAIN = "nothing to gain: no layer has a chain that costs noticeably less"


def pursue(shop: Workshop, checkpoint: Checkpoint) -> Outcome:
    options = shop.job.options
    limit = None if options.max_drop is None else Limit(options.max_drop, shop.job.judge.data.kind)
    if options.plan is not None:
        outcome = run_schedule(shop, Schedule.of([_cheaper_part(shop)], limit), checkpoint)
    elif options.rank_rule() == "auto":
        outcome = _by_budget(shop, limit, checkpoint)
    else:
        rule, target = RankRule(options, shop.selection.layers, shop.costs), options.goal()
        steps = options.steps or (_MAX_OPEN_STEPS if target or limit else 1)
        schedule = Schedule(lambda _, network: rule.next_plan(network), steps, target, limit)
        outcome = run_schedule(shop, schedule, checkpoint)
    return outcome if outcome.steps else replace(outcome, stop=_NOTHING_TO_GAIN)


def _cheaper_part(shop: Workshop) -> Plan:
    measures = MacCosts(shop.original, shop.job.reference.tensors), ParameterCosts(shop.original)
    return {
        layer.name: shop.given_plan[layer.name]
        for layer in shop.selection.layers
        if any(costs.saving([layer], shop.given_plan[layer.name]) > 0 for costs in measures)
    }


def _by_budget(shop: Workshop, limit: Limit | None, checkpoint: Checkpoint) -> Outcome:
    """Try the target. If a limit breaks, or stands alone, find the strongest cut within it."""
    target = shop.job.options.goal()
    reachable = _reachable(shop, checkpoint)
    out_of_reach = target is not None and reachable < target.cut
    if target and out_of_reach:
        warn(f"--target {target} is out of reach: {_explain(shop, target, reachable)}")
    if reachable < min(_WORTHWHILE_CUT, target.cut if target else math.inf):
        return Outcome()
    aim = target or (None if limit else PLAIN_TARGET)
    if limit is None and (target is None or out_of_reach):
        limit = Limit(None, shop.job.judge.data.kind)
    budget = Budget(shop.costs, shop.choices, shop.survey, checkpoint)
    ceiling = min(reachable, aim.cut) if aim else reachable
    search = CutSearch(budget.damage, ceiling, bool(aim), limit.floor if limit else None)
    outcome, cut = _search(shop, budget, search, limit, checkpoint)
    if cut == ceiling:
        met = aim is not None and cut == aim.cut
        outcome = replace(
            outcome, stop="the target is met" if met else "no layer can shrink further"
        )
    if limit is None:
        return outcome
    return _with_leftover_time(shop, outcome, limit, checkpoint.within("leftover"))


def _search(
    shop: Workshop, budget: Budget, search: CutSearch, limit: Limit | None, checkpoint: Checkpoint
) -> tuple[Outcome, float | None]:
    """The strongest trial within the limit, with the steps of all trials, and its cut."""
    best, best_cut = Outcome(stop=f"even the mildest cut that was tried breaks {limit}"), None
    trials: list[tuple[Plan, Outcome]] = []
    while (cut := search.next_cut()) is not None:
        place = checkpoint.within(f"trial{search.trials}")
        plan = _recalled_plan(budget, cut, place)
        # With coarse ranks, several cuts share a plan.
        outcome = next((outcome for earlier, outcome in trials if earlier == plan), None)
        if outcome is None:
            plans = budget.steps(plan, shop.job.options.steps or 1)
            outcome = _trial(shop, plans, search.time_share() if limit else 1.0, place)
            trials.append((plan, outcome))
        load = limit.load(outcome.steps[-1].score) if limit else 0.0
        search.record(cut, load)
        if load <= 1:
            best, best_cut = (
                replace(outcome, stop=f"a stronger cut would risk breaking {limit}"),
                cut,
            )
    return replace(best, steps=tuple(step for _, each in trials for step in each.steps)), best_cut


def _trial(shop: Workshop, plans: list[Plan], time_share: float, checkpoint: Checkpoint) -> Outcome:
    outcome = run_schedule(shop, Schedule.of(plans, time_share=time_share), checkpoint)
    if outcome.kept:
        return outcome
    # Simplifying the graph was enough, as it can be for an old exporter's.
    step = shop.measure(shop.original, [], checkpoint)
    return Outcome(shop.original, step, {}, (step,))


def _with_leftover_time(
    shop: Workshop, outcome: Outcome, limit: Limit, checkpoint: Checkpoint
) -> Outcome:
    """Training time that the search set aside and did not need goes to its winner."""
    if outcome.network is None or not shop.tuner.has_time_left():
        return outcome
    network, training = shop.tuner.tune(outcome.network, 1.0, checkpoint)
    if training is None:
        return outcome
    step = shop.measure(network, [training], checkpoint)
    outcome = replace(outcome, steps=(*outcome.steps, step))
    return replace(outcome, network=network, kept=step) if limit.load(step.score) <= 1 else outcome


def _reachable(shop: Workshop, checkpoint: Checkpoint) -> float:
    piece = checkpoint.load("reachable") or Piece(
        shop.costs.cut(leanest_plan(shop.costs, shop.choices))
    )
    checkpoint.save("reachable", piece)
    return float(piece.facts)


def _recalled_plan(budget: Budget, cut: float, checkpoint: Checkpoint) -> Plan:
    """A plan for latency depends on the clock, so a resumed run must not make it again."""
    piece = checkpoint.load("plan") or Piece({n: asdict(c) for n, c in budget.plan(cut).items()})
    checkpoint.save("plan", piece)
    return {name: Choice(c["method"], tuple(c["ranks"])) for name, c in piece.facts.items()}


def _explain(shop: Workshop, target: Target, reachable: float) -> str:
    text = f"the smallest chains give {target.measure}={reachable:.2f}"
    if target.measure != "latency":
        return f"{text}; a smaller --align or fewer excluded layers would give more"
    job, shrinking = shop.job, leanest_plan(shop.costs, shop.choices)
    layers = [layer for layer in shop.selection.layers if layer.name in shrinking]
    times = profile(shop.original, layers, job.device, job.feed)
    holders = sorted(times.operators.items(), key=lambda item: -item[1])[:4]
    shares = ", ".join(
        f"{operator} {seconds / (times.total or 1):.0%}" for operator, seconds in holders
    )
    return f"{text}; time that no chain shortens: {shares or 'the cost of a call'}"
