"""`compress`."""

import time
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from onnx_musco.calibrate.factorizer import Factorizer
from onnx_musco.checkpoint import Checkpoint
from onnx_musco.commands.deliver import RunNotes, deliver
from onnx_musco.commands.invocation import Arguments, command_line
from onnx_musco.commands.output import require_free
from onnx_musco.commands.scope import Scope, find_scope, layer_reasons, widths_in
from onnx_musco.commands.setup import Setup, give_warnings, open_checkpoint, set_up
from onnx_musco.commands.shared import PathLike, Result, paths_among, running
from onnx_musco.data.sources import DataLike
from onnx_musco.events import Progress, warn
from onnx_musco.factorize.products import multiplying_with
from onnx_musco.graph.costs import count_macs
from onnx_musco.graph.load import ModelLike
from onnx_musco.graph.network import Network
from onnx_musco.inputs.model import LoadedModel
from onnx_musco.inputs.options import Options
from onnx_musco.inputs.reference import Reference
from onnx_musco.loop import goals
from onnx_musco.loop.measure import Meter, Step
from onnx_musco.loop.musco import Loop, Outcome
from onnx_musco.loop.stop import StopReason
from onnx_musco.planning.costs import Costs, MacCosts, ParameterCosts
from onnx_musco.planning.latency import LatencyCosts
from onnx_musco.planning.paper import RankRule
from onnx_musco.planning.requests import LayerRequest
from onnx_musco.quantize.int8 import in_int8, require_quantizable
from onnx_musco.quantize.scheme import Scheme
from onnx_musco.reductions.ranks import Ranks
from onnx_musco.reductions.widths import Widths
from onnx_musco.report.model import Report
from onnx_musco.runtime.multiplier import RuntimeMultiplier
from onnx_musco.tasks.limit import Limit, warn_if_ruined, warn_if_too_few
from onnx_musco.tasks.scorer import Metric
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
    """Replace a model's layers with low-rank chains, and return the model and its report.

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
    files = options.plan, options.val_labels, options.tokenizer
    inputs = paths_among([given.model, given.data, given.val_data, *files])
    require_free(given.output, given.reports, inputs)
    with running(given.progress, options.cores) as (scratch, warnings):
        model = LoadedModel.open(given.model, options)
        require_free(given.output, given.reports, model.files)
        request = LayerRequest.of(options, model.network)
        setup = set_up(model, given, options, scratch, rewrite=options.rank_rule() == "auto")
        reference, meter = setup.reference, _meter(setup, options)
        scope, tuner = (
            find_scope(reference, request, options),
            _tuner(reference, options, fine_tune),
        )
        checkpoint = open_checkpoint([model.network], setup, given, options)
        if checkpoint.version == 1:  # Its run knew only ranks.
            scope = find_scope(
                reference, request, replace(options, reduce=None if options.plan else "ranks")
            )
        give_warnings(model, setup)

        costs, layers = _costs(setup, options, scope), scope.selection.layers
        fits_data = options.fit == "data" and reference.sample_kind != "noise"
        factorizer = Factorizer(reference, layers, fits_data, scratch)
        reduction = Widths(
            options.align, costs, factorizer, Ranks(scope.choices, costs, factorizer)
        )
        loop = Loop(reference.network, reduction, tuner, meter, options.layer_groups)
        limit = Limit(options.max_drop, setup.scored.kind, reference.task)
        with multiplying_with(RuntimeMultiplier(reference.device)):
            outcome = _pursue(loop, scope, costs, options, limit, checkpoint)
        reason, reduced = outcome.stop, outcome.network
        if options.quantize and not reduced:
            outcome = goals.keep_original(loop, outcome, limit, checkpoint.within("alone"))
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

        stop = reason.in_words(limit, only_quantized=outcome.network is not reduced)
        reasons, command = (
            layer_reasons(scope, costs, options, outcome),
            command_line("compress", given, options),
        )
        notes = RunNotes(command, started, options.batch, stop, reasons, warnings)
        report = replace(deliver(model, setup, meter, outcome, given.output, notes), widths=widths)
        if outcome.kept and not _meets_target(report, outcome.kept, options):
            stop = StopReason.FELL_SHORT.in_words() if reason is StopReason.TARGET_MET else stop
            report = replace(report, goal_met=False, stop=stop)
        return meter.finished(outcome.network) if outcome.network else model.source.network, report


def _pursue(
    loop: Loop, scope: Scope, costs: Costs, options: Options, limit: Limit, checkpoint: Checkpoint
) -> Outcome:
    goal = goals.Goal(options.goal(), limit, options.steps)
    if options.plan is not None:
        outcome = goals.follow_plan(loop, scope.plan, goal, checkpoint)
    elif options.rank_rule() == "auto":
        outcome = goals.share_budget(loop, costs, goal, checkpoint)
    else:
        rule = RankRule(options, scope.selection.layers, costs)
        outcome = goals.follow_rule(loop, rule, goal, checkpoint)
    return outcome if outcome.steps else replace(outcome, stop=StopReason.NOTHING_TO_GAIN)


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


def _meter(setup: Setup, options: Options) -> Meter:
    parts = setup.reference, setup.deployment, setup.scorer
    if not options.quantize:
        return Meter(*parts)
    require_quantizable(setup.reference.network)
    scheme = Scheme.of(options.device(), portable=options.quantize_for == "any-cpu")
    return Meter(*parts, partial(in_int8, reference=setup.reference, scheme=scheme))


def _costs(setup: Setup, options: Options, scope: Scope) -> Costs:
    reference, target = setup.reference, options.goal()
    if target is None or target.measure == "macs":
        given = count_macs(reference.given, reference.given_tensors)
        return MacCosts(reference.network, reference.tensors, scope.widths, given)
    if target.measure == "params":
        return ParameterCosts(reference.network, scope.widths)
    return LatencyCosts(reference.network, setup.deployment, scope.choices, scope.widths)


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
    timed = target.measure == "latency"
    reached = report.speedup.value if timed else kept.cut(target.measure)
    if reached >= target.cut * (_TIMING_TOLERANCE if timed else 1 - 1e-9):
        return True
    warn(f"--target {target} was not met: the result has {target.measure}={reached:.2f}")
    return False
