"""Write a run's result, and measure it against the original for the report."""

import importlib.metadata
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from onnx_musco.events import warn
from onnx_musco.graph.costs import (
    count_macs,
    count_parameters,
    layer_macs,
    layer_parameters,
    node_macs,
)
from onnx_musco.graph.find import Unusable, find_all, find_layers
from onnx_musco.graph.layer import Layer
from onnx_musco.graph.network import Network
from onnx_musco.job import Job
from onnx_musco.output import staged
from onnx_musco.report.model import FORMAT_VERSION, LayerReport, Report, Step, Totals
from onnx_musco.runtime.machine import describe_machine
from onnx_musco.runtime.probe import probe
from onnx_musco.runtime.profile import profile
from onnx_musco.runtime.timing import Interval, interleave, repeater, speedup

_FINAL_TIMING_SECONDS = 4.0


@dataclass(frozen=True)
class Product:
    """`network` has the chains, and `shipped` is what is written: the same, or quantized."""

    network: Network
    shipped: Network
    step: Step
    errors: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Story:
    """What the report tells beside the measurements. `reasons` is by layer."""

    command: str
    started: float
    stop: str
    steps: Sequence[Step]
    reasons: Mapping[str, str]
    warnings: list[str]


def version() -> str:
    try:
        return importlib.metadata.version("onnx-musco")
    except importlib.metadata.PackageNotFoundError:
        return "unknown"


def deliver(job: Job[Any], product: Product | None, output: Path | None, story: Story) -> Report:
    """Without a product, nothing is written, and the report is of the original."""
    reference, subject = job.reference, job.subject
    counts = (
        count_parameters(reference.network),
        subject.source.size,
        count_macs(reference.network, reference.tensors),
    )
    if product is None:
        latency = 1e3 * float(np.median(interleave([job.given], _FINAL_TIMING_SECONDS / 8)))
        before = after = Totals(*counts, latency, job.judge.original)
        gain = Interval(1.0, 1.0, 1.0)
        layers = _layers(job, reference.network, {}, story.reasons)
    else:
        layers = _layers(job, product.network, product.errors, story.reasons)
        macs = count_macs(product.network, probe(product.network, job.sample))
        with staged(product.shipped, subject, job.sample, output) as files:
            gain, latency = _timed(job, product, files[-1])
            size = sum(file.stat().st_size for file in files)
        before = Totals(*counts, latency, job.judge.original)
        after = Totals(
            count_parameters(product.network), size, macs, latency / gain.value, product.step.score
        )
    return Report(
        format_version=FORMAT_VERSION,
        version=version(),
        command=story.command,
        model=subject.source.label,
        output=str(output) if output and product else None,
        changed=product is not None,
        goal_met=product is not None,
        stop=story.stop,
        fitted_on=reference.data.description,
        scored_on=job.scored_on,
        deployment={
            "provider": job.device.label,
            "threads": job.device.threads,
            "batch": job.options.batch,
        },
        machine=describe_machine(job.device),
        before=before,
        after=after,
        speedup=gain,
        layers=layers,
        steps=list(story.steps),
        warnings=story.warnings,
        seconds=time.perf_counter() - story.started,
    )


def _timed(job: Job[Any], product: Product, written: Path) -> tuple[Interval, float]:
    """The speed-up, and the original's milliseconds."""
    quantized = product.shipped is not product.network
    contenders = [job.given, repeater(written, job.device, job.feed)]
    if quantized:
        contenders.append(repeater(product.network, job.device, job.feed))
    times = interleave(contenders, _FINAL_TIMING_SECONDS, "Timing the result")
    if quantized and (from_int8 := speedup(times[2], times[1])).high < 1:
        warn(
            f"INT8 is slower than float on this machine ({from_int8.value:.2f}× its speed); "
            "drop --quantize, unless size matters more"
        )
    return speedup(times[0], times[1]), 1e3 * float(np.median(times[0]))


def _layers(
    job: Job[Any], network: Network, errors: Mapping[str, float], reasons: Mapping[str, str]
) -> list[LayerReport]:
    original, tensors = job.reference.network, job.reference.tensors
    found, now = find_all(original), {layer.name: layer for layer in find_layers(network)}
    before = profile(
        original, [each for each in found if isinstance(each, Layer)], job.device, job.feed
    )
    after = (
        before
        if network is original
        else profile(network, list(now.values()), job.device, job.feed)
    )
    reports = []
    for each in found:
        if isinstance(each, Unusable):
            macs = node_macs(original.nodes[each.node], tensors)
            reports.append(
                LayerReport(each.name, each.op_type, macs=(macs, macs), reason=each.reason)
            )
            continue
        choice = now.get(each.name, each).choice
        reports.append(
            LayerReport(
                name=each.name,
                op_type=each.form.op_type,
                macs=(layer_macs(each, each.choice, tensors), layer_macs(each, choice, tensors)),
                shape=list(each.shape),
                method=choice.method if choice else None,
                ranks=list(choice.ranks) if choice else None,
                refitted=choice is None and each.name in errors,
                reason=None if choice else reasons.get(each.name, "not factorized"),
                error=errors.get(each.name) if choice else None,
                parameters=(layer_parameters(each, each.choice), layer_parameters(each, choice)),
                latency_ms=(1e3 * before.layers[each.name], 1e3 * after.layers.get(each.name, 0)),
            )
        )
    return reports
