"""`compress`."""

import math
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

from onnx_musco.algebra.products import multiplying_with
from onnx_musco.commands.best_so_far import keeping_best
from onnx_musco.commands.blind_spots import warn_of_blind_spots, warn_of_unscored_parts
from onnx_musco.commands.deliver import RunNotes, deliver
from onnx_musco.commands.invocation import Arguments, command_line
from onnx_musco.commands.output import protecting_inputs
from onnx_musco.commands.parts import applier_for, context_for, requested, require_known_reductions
from onnx_musco.commands.promise import limit_to_search_by, promise_for, warn_of_passed_over
from onnx_musco.commands.setup import give_warnings, open_checkpoint, set_up
from onnx_musco.commands.shared import PathLike, Result, running
from onnx_musco.commands.specialization import unlike_scorer, warn_if_specialized
from onnx_musco.data.sources import DataLike
from onnx_musco.events import Progress, warn
from onnx_musco.graph.load import ModelLike
from onnx_musco.graph.network import Network
from onnx_musco.inputs.model import LoadedModel
from onnx_musco.inputs.options import Options, Target
from onnx_musco.recipe import old_checkpoints
from onnx_musco.recipe.recipe import Recipe
from onnx_musco.report.model import Report
from onnx_musco.report.reasons import layer_reasons, width_reports
from onnx_musco.runtime.multiplier import RuntimeMultiplier
from onnx_musco.search.goal import Goal
from onnx_musco.search.measure import Meter, Trial
from onnx_musco.search.schedule import Schedule
from onnx_musco.search.search import Search
from onnx_musco.search.stop import StopReason
from onnx_musco.tasks.limit import DEFAULT_CONFIDENCE, Limit, warn_if_ruined
from onnx_musco.tasks.own_metric import Metric
from onnx_musco.techniques.downscale.technique import Downscale
from onnx_musco.techniques.tokens.technique import MergeTokens
from onnx_musco.train.tuner import OwnTraining

# Two timings of one model differ by about this much.
_TIMING_TOLERANCE = 0.975


def compress(
    model: ModelLike,
    data: DataLike = None,
    *,
    val_data: DataLike = None,
    output: PathLike | None = None,
    metric: Metric | None = None,
    fine_tune: OwnTraining | None = None,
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
    given: Arguments, options: Options, fine_tune: OwnTraining | None = None
) -> tuple[Network, Report]:
    started, schedule = time.perf_counter(), Schedule(options.run_seconds(), given.progress)
    require_known_reductions(options)
    with running(schedule, options.cores, options.ray, options.workers) as (scratch, warnings):
        with protecting_inputs(given, options, options.plan):
            model = LoadedModel.open(given.model, options)
            target = options.goal(model.source.size)
            plan, request = requested(options, model.network)
            setup = set_up(model, given, options, scratch, rewrite=options.rank_rule() == "auto")
        reference, unlike = setup.reference, unlike_scorer(setup)
        meter = Meter(reference, setup.deployment, setup.scorers, model.source, unlike)
        checkpoint = open_checkpoint(setup)
        meant = old_checkpoints.options_as_meant(options, checkpoint)
        old_checkpoints.convert(checkpoint, reference.network, options)
        context = context_for(setup, plan, request, meant, scratch, checkpoint, fine_tune)
        applier = applier_for(context, plan, checkpoint)
        give_warnings(setup)
        if options.max_drop is not None:
            warn_of_blind_spots(setup)

        scorer, confidence = setup.scorers[0], meant.confidence or DEFAULT_CONFIDENCE
        kind, metric = scorer.data.kind, scorer.original.metric
        limit = Limit(options.max_drop, kind, reference.task, metric, confidence)
        goal = Goal(target, limit_to_search_by(limit, setup.scorers), options.dictates())
        with keeping_best(model, reference.data.sample(0), given.output) as keep:
            search = Search(goal, context, applier, meter, schedule, keep)
            with multiplying_with(RuntimeMultiplier(reference.device)):
                reason = search.run()
            schedule.warn_if_short(reason is StopReason.OUT_OF_TIME)
            if passed_over := search.trials.settle():
                warn_of_passed_over(passed_over, limit, setup.scorers)
            winner, tried = search.trials.winner, list(search.trials.scored.values())
            if winner:
                warn_if_specialized(winner, tried, reference, unlike)
                warn_if_ruined(winner.trial.score, reference.task)
                warn_of_unscored_parts(winner.trial.score, reference)
            recipe = winner.recipe if winner else Recipe()
            only_quantized = bool(winner and winner.trial.quantized and not winner.trial.reduced)
            stop = reason.in_words(limit, only_quantized)
            reasons = layer_reasons(context.scope, meant, search, recipe)
            widths = width_reports(context.scope, meant.align, search.why_no_fit(), recipe)
            command = command_line("compress", given, options)
            notes = RunNotes(command, started, stop, warnings, reasons, widths)
            with schedule.delivering():
                report = deliver(setup, meter, winner, tried, notes)
        promise = promise_for(winner.trial, limit, setup.scorers) if winner else None
        why_not = applier.technique_of(Downscale).reason
        report = replace(report, max_drop=options.max_drop, promise=promise, not_downscaled=why_not)
        report = replace(report, not_merged=applier.technique_of(MergeTokens).reason)
        if winner and not _meets_target(report, winner.trial, target):
            stop = StopReason.FELL_SHORT.in_words() if reason is StopReason.TARGET_MET else stop
            report = replace(report, goal_met=False, stop=stop)
        if promise and not promise.holds:
            report = replace(report, goal_met=False, stop=StopReason.UNPROVEN.in_words(limit))
        if options.max_drop is not None and any(each.original.doubt for each in setup.scorers):
            stop = StopReason.NO_JUDGE.in_words(limit)
            report = replace(report, goal_met=False, stop=stop, promise=None)
        return winner.draft.finished if winner else model.source.network, report


def _meets_target(report: Report, kept: Trial, target: Target | None) -> bool:
    if report.speedup.high < 1:
        has_chains = any(layer.method or layer.narrowed_to for layer in report.layers)
        advice = "; --target latency=X replaces only what gets faster" if has_chains else ""
        warn(
            f"the result measures slower than the original ({report.speedup.value:.2f}× its "
            f"speed){advice}"
        )
    if target is None:
        return True
    if target.cut == math.inf:
        return report.speedup.value > 1
    timed = target.measure == "latency"
    reached = report.speedup.value if timed else kept.cut(target.measure)
    if target.measure == "size":
        reached = report.before.file_bytes / report.after.file_bytes
    if reached >= target.cut * (_TIMING_TOLERANCE if timed else 1 - 1e-9):
        return True
    warn(f"--target {target} was not met: the result has {target.measure}={reached:.2f}")
    return False
