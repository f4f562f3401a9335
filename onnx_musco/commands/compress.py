"""`compress`."""

import time
from dataclasses import replace
from pathlib import Path
from typing import Any

from onnx_musco.account import Product, Story, deliver
from onnx_musco.checkpoint import Checkpoint
from onnx_musco.commands.call import Call, command_line
from onnx_musco.commands.shared import PathLike, Result, paths_among, running
from onnx_musco.data.sources import DataLike
from onnx_musco.events import Progress, warn
from onnx_musco.factorize.products import multiplying_with
from onnx_musco.graph.load import ModelLike
from onnx_musco.graph.network import Network
from onnx_musco.job import Job, UserData
from onnx_musco.judge import Metric
from onnx_musco.limits import Limit, question
from onnx_musco.options import Options
from onnx_musco.output import require_free
from onnx_musco.pipeline import Outcome
from onnx_musco.planning.wishes import Wishes
from onnx_musco.report.model import Report
from onnx_musco.runtime.multiplier import RuntimeMultiplier
from onnx_musco.strategy import pursue
from onnx_musco.subject import Subject
from onnx_musco.train.tuner import FineTune
from onnx_musco.workshop import Workshop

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
    call = Call(
        model, UserData(data, val_data, metric), None if output is None else Path(output), progress
    )
    network, report = run_compress(call, Options.of(options), fine_tune)
    return Result(network.to_proto(), report)


def run_compress(
    call: Call, options: Options, fine_tune: FineTune | None = None
) -> tuple[Network, Report]:
    started, samples = time.perf_counter(), call.samples
    inputs = paths_among([call.model, samples.data, samples.val_data, options.plan])
    require_free(call.output, call.reports, inputs)
    with running(call.progress) as (scratch, warnings):
        subject = Subject.open(call.model, options)
        require_free(call.output, call.reports, subject.source.files)
        wishes = Wishes.of(options, subject.network)
        job = Job(subject, samples, options, scratch)
        shop = Workshop(job, wishes, fine_tune)
        checkpoint = job.checkpoint()
        job.give_warnings()
        with multiplying_with(RuntimeMultiplier(job.reference.device)):
            outcome = pursue(shop, checkpoint)
        if options.quantize and not outcome.network:
            outcome = _quantized_alone(shop, outcome, checkpoint.within("alone"))

        product = None
        if outcome.network and outcome.kept:
            product = Product(
                outcome.network, shop.shipped(outcome.network), outcome.kept, outcome.errors
            )
            question(outcome.kept.score, options.max_drop)
        command = command_line("compress", call, options)
        story = Story(
            command, started, outcome.stop, outcome.steps, _reasons(shop, outcome), warnings
        )
        report = deliver(job, product, call.output, story)
        if product:
            report = _judged(report, product, options)
    return product.shipped if product else subject.source.network, report


def _quantized_alone(shop: Workshop, outcome: Outcome, checkpoint: Checkpoint) -> Outcome:
    step = shop.measure(shop.original, [], checkpoint)
    outcome = replace(outcome, steps=(*outcome.steps, step))
    if Limit(shop.job.options.max_drop, shop.job.judge.data.kind).load(step.score) > 1:
        return outcome
    return replace(
        outcome, network=shop.original, kept=step, stop=f"{outcome.stop}, so it is only quantized"
    )


def _reasons(shop: Workshop, outcome: Outcome) -> dict[str, str]:
    options, reasons = shop.job.options, dict(shop.selection.reasons)
    for layer, choices in shop.choices.items():
        if not choices:
            reason = (
                f"too small: no chain with ranks that are multiples of {options.align} is cheaper"
            )
        elif not any(shop.costs.saving([layer], choice) > 0 for choice in choices):
            reason = "no chain costs less" if shop.costs.exact else "no chain is faster"
        elif outcome.steps and not outcome.network:
            reason = "no model within the limit was found"
        elif options.plan is not None or options.rank_rule() != "auto":
            reason = "at the ranks it was given, a chain would not be cheaper"
        else:
            reason = "the budget is met with less damage elsewhere"
        reasons[layer.name] = f"{reason}; refitted" if layer.name in outcome.errors else reason
    return reasons


def _judged(report: Report, product: Product, options: Options) -> Report:
    if report.speedup.high < 1:
        has_chains = any(layer.method for layer in report.layers)
        advice = "; --target latency=X replaces only what gets faster" if has_chains else ""
        warn(
            f"the result measures slower than the original ({report.speedup.value:.2f}× its "
            f"speed){advice}"
        )
    target = options.goal()
    if target is None:
        return report
    timed = target.measure == "latency"
    reached = report.speedup.value if timed else product.step.cut(target.measure)
    if reached >= target.cut * (_TIMING_TOLERANCE if timed else 1 - 1e-9):
        return report
    warn(f"--target {target} was not met: the result has {target.measure}={reached:.2f}")
    return replace(
        report, goal_met=False, stop=report.stop.replace("the target is met", "the plan fell short")
    )
