"""The gains that need no fit: INT8, and merged tokens. They are tried first."""

import bisect
import math
from dataclasses import dataclass, replace

from onnx_musco.checkpoint import Checkpoint, Saved
from onnx_musco.events import warn
from onnx_musco.loop.finish import Finish
from onnx_musco.loop.goal import Goal
from onnx_musco.loop.measure import Meter, Step
from onnx_musco.loop.musco import Outcome
from onnx_musco.runtime.session import RuntimeFailure
from onnx_musco.tasks.limit import ruin_load

_CAUTIONS = (0.0, 1.0, 4.0)
_WORTHWHILE_SPEEDUP = 1.03
_MERGING_TRIALS = 3
# A model that allows less is better served by ranks and widths.
_WORTHWHILE_MERGING = 1.2
_TIMING_MARGIN = 1.02


@dataclass(frozen=True)
class Start:
    """`finish` is for the fitted models. `outcome` has the best model so far, if there is one.

    If `limit_is_spent`, a fit could add nothing.
    """

    finish: Finish
    outcome: Outcome
    limit_is_spent: bool = False


def try_int8(start: Start, meter: Meter, goal: Goal, checkpoint: Checkpoint) -> Start:
    """Quantize the original, and spare more of its layers until it is within the limit."""
    finish, steps = start.finish, start.outcome.steps
    original, limit = finish.reference.network, goal.binding_limit or goal.limit
    in_float = checkpoint.recall("float", lambda: Saved(meter.speedup(original))).facts
    for caution in _CAUTIONS:
        tried = replace(finish, caution=caution)
        step = meter.measure(original, tried, [], checkpoint.within(caution))
        steps += (step,)
        if goal.either_precision and step.speedup < _WORTHWHILE_SPEEDUP * in_float:
            break
        if limit.likely_load(step.score, [step.score]) <= 1:
            outcome = Outcome(original, step, {}, steps, finish=tried)
            return Start(replace(finish, caution=max(caution, 1)), outcome)
    scheme = None if goal.either_precision else finish.scheme
    return Start(replace(finish, scheme=scheme), Outcome(steps=steps))


def try_merging(start: Start, most: int, meter: Meter, goal: Goal, checkpoint: Checkpoint) -> Start:
    """Merge as many tokens as the goal needs, up to `most` a block, and as the limit allows."""
    original, steps = start.finish.reference.network, start.outcome.steps
    try:
        needed = checkpoint.recall(
            "needed", lambda: Saved(_needed(start.finish, most, meter, goal))
        )
        count = int(needed.facts)
        for trial in range(_MERGING_TRIALS if count else 0):
            finish = replace(start.finish, merged=count)
            step = meter.measure(original, finish, [], checkpoint.within(count))
            steps += (step,)
            if (load := _load(step, goal)) <= 1:
                spent = bool(goal.binding_limit) and (trial > 0 or load > 0.8)
                return Start(finish, Outcome(original, step, {}, steps, finish=finish), spent)
            share = min(load**-0.6, 0.9)
            count = math.floor(count * share)
            if not count or 1 - share * (1 - 1 / step.macs_cut) > 1 / _WORTHWHILE_MERGING:
                break
    except RuntimeFailure as error:
        warn(f"tokens are not merged, since the model would not run ({error})")
    return replace(start, outcome=replace(start.outcome, steps=steps))


def _load(step: Step, goal: Goal) -> float:
    limit = goal.binding_limit
    if limit is None:
        return ruin_load(step.score, goal.limit.task)
    return limit.likely_load(step.score, [step.score])


def _needed(finish: Finish, most: int, meter: Meter, goal: Goal) -> int:
    def cut(count: int) -> float:
        tried, original = replace(finish, merged=count), finish.reference.network
        if goal.measure == "latency":
            return meter.speedup(tried.for_timing(original)) / _TIMING_MARGIN
        return meter.original_macs / meter.macs(tried.in_float(original))

    return bisect.bisect_left(range(most), goal.aim.cut, key=cut) if goal.aim else most
