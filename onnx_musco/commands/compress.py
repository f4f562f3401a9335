"""`compress`."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from onnx_musco.calibrate.factorizer import Factorizer
from onnx_musco.commands.deliver import RunNotes, deliver
from onnx_musco.commands.invocation import Arguments, command_line
from onnx_musco.commands.output import require_free
from onnx_musco.commands.setup import Setup, give_warnings, open_checkpoint, set_up
from onnx_musco.commands.shared import PathLike, Result, paths_among, running
from onnx_musco.data.sources import DataLike
from onnx_musco.events import Progress, warn
from onnx_musco.factorize.chain import Choice, Plan
from onnx_musco.factorize.products import multiplying_with
from onnx_musco.graph.layer import Layer
from onnx_musco.graph.load import ModelLike
from onnx_musco.graph.network import Network
from onnx_musco.inputs.model import LoadedModel
from onnx_musco.inputs.options import Options
from onnx_musco.inputs.reference import Reference
from onnx_musco.loop import goals
from onnx_musco.loop.measure import Meter, Step
from onnx_musco.loop.musco import Loop, Outcome
from onnx_musco.loop.stop import StopReason
from onnx_musco.planning.candidates import choices_for
from onnx_musco.planning.costs import Costs, MacCosts, ParameterCosts
from onnx_musco.planning.latency import LatencyCosts
from onnx_musco.planning.paper import RankRule, rule_method
from onnx_musco.planning.plan_file import require_possible
from onnx_musco.planning.requests import LayerRequest
from onnx_musco.planning.selection import select
from onnx_musco.quantize.int8 import in_int8, require_quantizable
from onnx_musco.quantize.scheme import Scheme
from onnx_musco.reductions.ranks import Ranks
from onnx_musco.report.model import Report
from onnx_musco.runtime.multiplier import RuntimeMultiplier
from onnx_musco.tasks.limit import Limit, question
from onnx_musco.tasks.scorer import Metric
from onnx_musco.train.tuner import FineTune, Tuner

# Two timings of one model differ by about this much.
_TIMING_TOLERANCE = 0.975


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
    inputs = paths_among([given.model, given.data, given.val_data, options.plan])
    require_free(given.output, given.reports, inputs)
    with running(given.progress, options.cores) as (scratch, warnings):
        model = LoadedModel.open(given.model, options)
        require_free(given.output, given.reports, model.files)
        request = LayerRequest.of(options, model.network)
        setup = set_up(model, given, options, scratch)
        reference, meter = setup.reference, _meter(setup, options)
        selection = select(reference.network, request.included, request.excluded)
        plan = _cheaper_part(request.plan, selection.layers, reference)
        tuner = Tuner(reference, options, fine_tune)
        checkpoint = open_checkpoint([model.network], setup, given, options)
        give_warnings(model, setup)

        method = options.method if options.rank_rule() == "auto" else rule_method(options)
        choices = choices_for(selection.layers, method, options.align)
        costs = _costs(setup, options, choices)
        fits_data = options.fit == "data" and reference.sample_kind != "noise"
        ranks = Ranks(choices, costs, Factorizer(reference, selection.layers, fits_data, scratch))
        loop = Loop(reference.network, ranks, tuner, meter, options.layer_groups)
        limit = Limit(options.max_drop, setup.scored.kind, reference.task)
        goal = goals.Goal(options.goal(), limit, options.steps)
        with multiplying_with(RuntimeMultiplier(reference.device)):
            if options.plan is not None:
                outcome = goals.follow_plan(loop, plan, goal, checkpoint)
            elif options.rank_rule() == "auto":
                outcome = goals.share_budget(loop, costs, goal, checkpoint)
            else:
                rule = RankRule(options, selection.layers, costs)
                outcome = goals.follow_rule(loop, rule, goal, checkpoint)
        reason, reduced = (
            outcome.stop if outcome.steps else StopReason.NOTHING_TO_GAIN,
            outcome.network,
        )
        if options.quantize and not reduced:
            outcome = goals.keep_original(loop, outcome, limit, checkpoint.within("alone"))
        if outcome.kept:
            question(outcome.kept.score, reference.task, options.max_drop)

        stop = reason.in_words(limit, only_quantized=outcome.network is not reduced)
        reasons = {**selection.reasons, **_reasons(choices, costs, options, outcome)}
        command = command_line("compress", given, options)
        notes = RunNotes(command, started, options.batch, stop, reasons, warnings)
        report = deliver(model, setup, meter, outcome, given.output, notes)
        if outcome.kept and not _meets_target(report, outcome.kept, options):
            stop = StopReason.FELL_SHORT.in_words() if reason is StopReason.TARGET_MET else stop
            report = replace(report, goal_met=False, stop=stop)
        return meter.finished(outcome.network) if outcome.network else model.source.network, report


def _meter(setup: Setup, options: Options) -> Meter:
    parts = setup.reference, setup.deployment, setup.scorer
    if not options.quantize:
        return Meter(*parts)
    require_quantizable(setup.reference.network)
    scheme = Scheme.of(options.device(), portable=options.quantize_for == "any-cpu")
    return Meter(*parts, partial(in_int8, reference=setup.reference, scheme=scheme))


def _costs(setup: Setup, options: Options, choices: Mapping[Layer, Sequence[Choice]]) -> Costs:
    reference, target = setup.reference, options.goal()
    if target is None or target.measure == "macs":
        return MacCosts(reference.network, reference.tensors)
    if target.measure == "params":
        return ParameterCosts(reference.network)
    return LatencyCosts(reference.network, setup.deployment, choices)


def _cheaper_part(plan: Plan, layers: Sequence[Layer], reference: Reference) -> Plan:
    measures = MacCosts(reference.network, reference.tensors), ParameterCosts(reference.network)
    planned = {layer: plan[layer.name] for layer in layers if layer.name in plan}
    for layer, choice in planned.items():
        require_possible(layer, choice)
    return {
        layer.name: choice
        for layer, choice in planned.items()
        if any(costs.saving([layer], choice) > 0 for costs in measures)
    }


def _reasons(
    choices: Mapping[Layer, Sequence[Choice]], costs: Costs, options: Options, outcome: Outcome
) -> dict[str, str]:
    reasons = {}
    for layer, listed in choices.items():
        if not listed:
            reason = (
                f"too small: no chain with ranks that are multiples of {options.align} is cheaper"
            )
        elif not any(costs.saving([layer], choice) > 0 for choice in listed):
            reason = "no chain costs less" if costs.exact else "no chain is faster"
        elif outcome.steps and not outcome.network:
            reason = "no model within the limit was found"
        elif options.plan is not None or options.rank_rule() != "auto":
            reason = "at the ranks it was given, a chain would not be cheaper"
        else:
            reason = "the budget is met with less damage elsewhere"
        reasons[layer.name] = f"{reason}; refitted" if layer.name in outcome.errors else reason
    return reasons


def _meets_target(report: Report, kept: Step, options: Options) -> bool:
    if report.speedup.high < 1:
        has_chains = any(layer.method for layer in report.layers)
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
