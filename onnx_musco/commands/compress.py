"""`compress`."""

import math
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

from onnx_musco.algebra.products import multiplying_with
from onnx_musco.checkpoint import Checkpoint
from onnx_musco.commands.deliver import RunNotes, deliver
from onnx_musco.commands.invocation import Arguments, command_line
from onnx_musco.commands.outlook import Outlook
from onnx_musco.commands.output import protecting_inputs
from onnx_musco.commands.planner import costs_for, reduction_for
from onnx_musco.commands.scope import Scope, find_scope, layer_reasons, widths_in
from onnx_musco.commands.setup import give_warnings, open_checkpoint, set_up
from onnx_musco.commands.shared import PathLike, Result, running
from onnx_musco.data.sources import DataLike
from onnx_musco.errors import InputError
from onnx_musco.events import Progress, warn
from onnx_musco.graph.costs import count_macs
from onnx_musco.graph.load import ModelLike
from onnx_musco.graph.network import Network
from onnx_musco.inputs.model import LoadedModel
from onnx_musco.inputs.options import Options
from onnx_musco.inputs.reference import Reference
from onnx_musco.loop import goals
from onnx_musco.loop.finish import Finish
from onnx_musco.loop.goal import Goal
from onnx_musco.loop.measure import Meter, Step
from onnx_musco.loop.musco import Loop, Outcome
from onnx_musco.loop.start import Start, try_int8, try_merging
from onnx_musco.loop.stop import StopReason
from onnx_musco.planning.costs import Costs
from onnx_musco.planning.paper import RankRule
from onnx_musco.planning.requests import LayerRequest
from onnx_musco.report.model import Report
from onnx_musco.runtime.multiplier import RuntimeMultiplier
from onnx_musco.tasks.limit import Limit, warn_if_ruined, warn_if_too_few
from onnx_musco.tasks.scorer import Metric
from onnx_musco.techniques.quantize.int8 import require_quantizable
from onnx_musco.techniques.quantize.scheme import Scheme
from onnx_musco.train.tuner import FineTune, Tuner

# Two timings of one model differ by about this much.
_TIMING_TOLERANCE = 0.975
_QUICK_TO_TRAIN_MACS = 5e7


def compress(
    model: ModelLike,
    data: DataLike = None,
    *,
    val_data: DataLike = None,
    output: PathLike | None = None,
    metric: Metric | None = None,
    fine_tune: FineTune | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Result:
    """Make a model smaller and faster, and return it with its report.

    `options` are the command line's, with underscores: `target="macs=2"`, `max_drop=1`.
    The model is also written to `output`, if that is given and anything was gained.
    """
    path = None if output is None else Path(output)
    given = Arguments(model, data, val_data, path, metric, progress)
    network, report = run_compress(given, Options.of(options), fine_tune)
    return Result(network.to_proto(), report)


def run_compress(
    given: Arguments, options: Options, fine_tune: FineTune | None = None
) -> tuple[Network, Report]:
    started = time.perf_counter()
    outlook = Outlook(given.progress)
    sharing = options.cores, options.ray, options.workers
    with running(outlook, *sharing) as (scratch, warnings):
        with protecting_inputs(given, options, options.plan):
            model = LoadedModel.open(given.model, options)
            request = LayerRequest.of(options, model.network)
            setup = set_up(model, given, options, scratch, rewrite=options.rank_rule() == "auto")
        reference, meter = setup.reference, Meter(setup.reference, setup.deployment, setup.scorer)
        finish = Finish(reference, request.merged_tokens, _scheme(reference, options))
        scope = find_scope(reference, request, options)
        tuner = _tuner(reference, options, fine_tune)
        checkpoint = open_checkpoint([model.network], setup, given, options)
        if checkpoint.version == 1:  # Its run knew only ranks.
            scope = find_scope(
                reference, request, replace(options, reduce=None if options.plan else "ranks")
            )
        give_warnings(model, setup)

        limit = Limit(
            options.max_drop, setup.scored.kind, reference.task, setup.scorer.original.metric
        )
        goal = Goal(options.goal(), limit, options.steps, options.quantize == "auto")
        start, costs = _start(finish, scope, meter, goal, options, checkpoint), None
        if start.limit_is_spent:
            outcome = replace(start.outcome, stop=StopReason.NEAR_LIMIT)
        elif goal.is_met_by(start.outcome.kept) and _shares_budget(options):
            outcome = replace(start.outcome, stop=StopReason.TARGET_MET)
        else:
            costs = costs_for(goal.measure, setup, scope, start.finish)
            outlook.expect(goal.binding_limit is not None, tuner.seconds_left)
            reduction = reduction_for(reference, scope, costs, options, scratch, checkpoint)
            loop = Loop(
                reference.network, reduction, tuner, meter, start.finish, options.layer_groups
            )
            with multiplying_with(RuntimeMultiplier(reference.device)):
                outcome = _pursue(loop, scope, costs, options, goal, start.outcome, checkpoint)
        if outcome.kept:
            warn_if_ruined(outcome.kept.score, reference.task)
        if outcome.steps:
            warn_if_too_few((outcome.kept or outcome.steps[-1]).score, options.max_drop)
        widths = widths_in(scope, options, outcome)
        if any(width.keep for width in widths):
            warn(
                "the result is specialized to the samples: what they did not need was removed, "
                "so on inputs of another kind it can lose far more"
            )

        reason, kept = outcome.stop, outcome.kept
        stop = reason.in_words(limit, bool(kept and kept.quantized and not kept.reduced))
        reasons = layer_reasons(scope, costs, options, outcome)
        command = command_line("compress", given, options)
        notes = RunNotes(command, started, options.batch, stop, reasons, warnings)
        report = replace(deliver(model, setup, meter, outcome, given.output, notes), widths=widths)
        if outcome.kept and not _meets_target(report, outcome.kept, options):
            stop = StopReason.FELL_SHORT.in_words() if reason is StopReason.TARGET_MET else stop
            report = replace(report, goal_met=False, stop=stop)
        if outcome.network and outcome.finish:
            return outcome.finish(outcome.network).network, report
        return model.source.network, report


def _shares_budget(options: Options) -> bool:
    return options.plan is None and options.rank_rule() == "auto"


def _scheme(reference: Reference, options: Options) -> Scheme | None:
    if not options.quantize:
        return None
    try:
        require_quantizable(reference.network)
    except InputError as error:
        if options.quantize != "auto":
            raise
        warn(f"the model stays float: {error}")
        return None
    return Scheme.of(options.device(), portable=options.quantize_for == "any-cpu")


def _start(
    finish: Finish, scope: Scope, meter: Meter, goal: Goal, options: Options, checkpoint: Checkpoint
) -> Start:
    start = Start(finish, Outcome())
    weighs_int8 = _shares_budget(options) and (goal.max_drop or goal.measure == "latency")
    if finish.scheme and (goal.either_precision or weighs_int8) and checkpoint.version > 1:
        start = try_int8(start, meter, goal, checkpoint.within("int8"))
    if scope.most_merged and options.plan is None and not goal.is_met_by(start.outcome.kept):
        start = try_merging(start, scope.most_merged, meter, goal, checkpoint.within("tokens"))
    return start


def _pursue(
    loop: Loop,
    scope: Scope,
    costs: Costs,
    options: Options,
    goal: Goal,
    start: Outcome,
    checkpoint: Checkpoint,
) -> Outcome:
    if _shares_budget(options):
        outcome = goals.share_budget(loop, costs, goal, start, checkpoint)
    else:
        if options.plan is not None:
            outcome = goals.follow_plan(loop, scope.plan, goal, checkpoint)
        else:
            rule = RankRule(options, scope.selection.layers, costs)
            outcome = goals.follow_rule(loop, rule, goal, checkpoint)
        stop = outcome.stop if outcome.steps else StopReason.NOTHING_TO_GAIN
        best = outcome if outcome.kept else start
        outcome = replace(best, steps=start.steps + outcome.steps, stop=stop)
    if outcome.kept or start.steps or not (loop.finish.scheme or loop.finish.merged):
        return outcome
    limit = goal.limit if loop.finish.scheme else goal.max_drop
    return goals.keep_original(loop, outcome, limit, checkpoint.within("alone"))


def _tuner(reference: Reference, options: Options, own: FineTune | None) -> Tuner:
    """Within a floor, a data fit leaves training next to nothing, and finding that out is slow."""
    asked = (
        options.epochs,
        options.train_time,
        options.target,
        options.max_drop,
        options.plan,
        own,
    )
    plain = (
        all(each is None for each in asked)
        and options.fit == "data"
        and options.rank_rule() == "auto"
    )
    if plain and count_macs(reference.network, reference.tensors) > _QUICK_TO_TRAIN_MACS:
        options = replace(options, epochs=0)
    return Tuner(reference, options, own)


def _meets_target(report: Report, kept: Step, options: Options) -> bool:
    if report.speedup.high < 1:
        has_chains = any(layer.method or layer.narrowed_to for layer in report.layers)
        advice = "; --target latency=X replaces only what gets faster" if has_chains else ""
        warn(
            f"the result measures slower than the original ({report.speedup.value:.2f}× its "
            f"speed){advice}"
        )
    target = options.goal()
    if target is None:
        return True
    if target.cut == math.inf:
        return report.speedup.value > 1
    timed = target.measure == "latency"
    reached = report.speedup.value if timed else kept.cut(target.measure)
    if reached >= target.cut * (_TIMING_TOLERANCE if timed else 1 - 1e-9):
        return True
    warn(f"--target {target} was not met: the result has {target.measure}={reached:.2f}")
    return False
