"""Write a run's result, and gather its report."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from onnx_musco.arrays import shapes_of
from onnx_musco.commands.output import staged
from onnx_musco.commands.setup import Setup
from onnx_musco.graph.costs import count_parameters
from onnx_musco.recipe.plan_file import FORMAT_VERSION
from onnx_musco.recipe.recipe import Recipe
from onnx_musco.report.build import final_timing, layer_reports, version
from onnx_musco.report.model import Report, SetReport, TaskReport, Totals, WidthReport
from onnx_musco.report.other_shapes import time_other_shapes
from onnx_musco.runtime.machine import describe_machine
from onnx_musco.search.measure import Meter, Trial
from onnx_musco.search.trials import Winner
from onnx_musco.techniques.downscale.technique import Downscale
from onnx_musco.techniques.quantize.technique import Quantize
from onnx_musco.techniques.technique import Draft
from onnx_musco.techniques.tokens.technique import MergeTokens


@dataclass(frozen=True)
class RunNotes:
    """What the report tells beside the measurements. `reasons` is by layer."""

    command: str
    started: float
    stop: str
    warnings: list[str]
    reasons: Mapping[str, str]
    widths: list[WidthReport]


def deliver(
    setup: Setup, meter: Meter, winner: Winner | None, tried: list[Trial], notes: RunNotes
) -> Report:
    """Without a winner, nothing is written, and the report is of the original."""
    model, output = setup.model, setup.given.output
    reference, deployment = setup.reference, setup.deployment
    scorer, *other_scorers = setup.scorers
    other_scores = winner.trial.other_scores if winner else [s.original for s in other_scorers]
    recipe, draft = (winner.recipe, winner.draft) if winner else (Recipe(), Draft(reference.given))
    quantize, merge = recipe.last(Quantize), recipe.last(MergeTokens)
    batch = reference.data.rows_a_sample
    layers = layer_reports(reference, draft.network, deployment, draft.errors, notes.reasons)
    after, device, other_shapes, files = None, deployment.device, [], list[Path]()
    if winner:
        with staged(draft.finished, model, reference.data.sample(0), output) as files:
            gain, latency = final_timing(deployment, files[-1], draft.network if quantize else None)
            other_shapes = time_other_shapes(
                deployment, files[-1], model.specs, gain.value, latency / 1e3
            )
            deployment.warn_if_misread(files[-1], reference.data.sample(0))
            size = sum(file.stat().st_size for file in files)
        counts = count_parameters(draft.network), size, meter.macs(draft.network) // batch
        after = Totals(*counts, latency / gain.value, winner.trial.score)
    else:
        gain, latency = final_timing(deployment, None, None)
    counts = meter.original_parameters, model.source.size, meter.original_macs // batch
    before = Totals(*counts, latency, scorer.original)
    return Report(
        format_version=FORMAT_VERSION,
        version=version(),
        command=notes.command,
        model=model.label,
        output=str(output) if output and after else None,
        changed=after is not None,
        goal_met=after is not None,
        stop=notes.stop,
        fitted_on=setup.reference.data.description,
        scored_on=scorer.data.description,
        judged_by=scorer.metric.label if scorer.metric else None,
        deployment={
            "provider": device.label,
            "threads": device.threads,
            "batch": max(setup.options.batch, batch),
        },
        machine=describe_machine(device),
        before=before,
        after=after or before,
        speedup=gain,
        layers=layers,
        steps=tried,
        warnings=notes.warnings,
        node_share=deployment.node_share,
        task=TaskReport.of(reference.task),
        widths=notes.widths,
        recipe=recipe.entries(),
        quantized=quantize is not None,
        float_layers=list(quantize.float_layers) if quantize else [],
        merged_tokens=merge.count if merge else 0,
        timed_shapes=shapes_of(deployment.feed),
        other_shapes=other_shapes,
        other_sets=[
            SetReport(each.data.description, each.original, score)
            for each, score in zip(other_scorers, other_scores)
        ],
        drops_by_size=scorer.drops_by_size(draft.finished) if recipe.all(Downscale) else {},
        examples=scorer.examples(draft.finished) if winner else [],
        scored_kind=scorer.data.kind,
        weights_file=str(output.with_name(files[0].name)) if output and files[1:] else None,
        seconds=time.perf_counter() - notes.started,
    )
