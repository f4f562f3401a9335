"""Write a run's result, and gather its report."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from onnx_musco.commands.output import staged
from onnx_musco.commands.setup import Setup
from onnx_musco.graph.costs import count_parameters
from onnx_musco.inputs.model import LoadedModel
from onnx_musco.loop.measure import Meter
from onnx_musco.loop.musco import Outcome
from onnx_musco.report.build import final_timing, layer_reports, version
from onnx_musco.report.model import FORMAT_VERSION, Report, TaskReport, Totals
from onnx_musco.runtime.machine import describe_machine


@dataclass(frozen=True)
class RunNotes:
    """What the report tells beside the measurements. `reasons` is by layer."""

    command: str
    started: float
    batch: int
    stop: str
    reasons: Mapping[str, str]
    warnings: list[str]


def deliver(
    model: LoadedModel,
    setup: Setup,
    meter: Meter,
    outcome: Outcome,
    output: Path | None,
    notes: RunNotes,
) -> Report:
    """Without a network in the outcome, nothing is written, and the report is of the original."""
    reference, deployment, network = setup.reference, setup.deployment, outcome.network
    batch = reference.data.rows_a_sample
    finished = outcome.finish(network) if network and outcome.finish else None
    in_float = finished.in_float if finished else reference.given
    layers = layer_reports(reference, in_float, deployment, outcome.errors, notes.reasons)
    after, device = None, deployment.device
    if finished and outcome.kept:
        with staged(finished.network, model, reference.data.sample(0), output) as files:
            unquantized = in_float if outcome.kept.quantized else None
            gain, latency = final_timing(deployment, files[-1], unquantized)
            size = sum(file.stat().st_size for file in files)
        counts = count_parameters(in_float), size, meter.macs(in_float) // batch
        after = Totals(*counts, latency / gain.value, outcome.kept.score)
    else:
        gain, latency = final_timing(deployment, None, None)
    counts = meter.original_parameters, model.source.size, meter.original_macs // batch
    before = Totals(*counts, latency, setup.scorer.original)
    return Report(
        format_version=FORMAT_VERSION,
        version=version(),
        command=notes.command,
        model=model.label,
        output=str(output) if output and after else None,
        changed=after is not None,
        goal_met=after is not None,
        stop=notes.stop,
        fitted_on=setup.data.description,
        scored_on=setup.scored_on,
        deployment={
            "provider": device.label,
            "threads": device.threads,
            "batch": max(notes.batch, batch),
        },
        machine=describe_machine(device),
        before=before,
        after=after or before,
        speedup=gain,
        layers=layers,
        steps=list(outcome.steps),
        warnings=notes.warnings,
        node_share=deployment.node_share,
        task=TaskReport.of(reference.task),
        quantized=bool(outcome.kept and outcome.kept.quantized),
        float_layers=finished.float_layers if finished else [],
        merged_tokens=outcome.finish.merged if outcome.finish else 0,
        timed_shapes={name: list(array.shape) for name, array in deployment.feed.items()},
        examples=setup.scorer.examples(finished.network) if finished else [],
        seconds=time.perf_counter() - notes.started,
    )
