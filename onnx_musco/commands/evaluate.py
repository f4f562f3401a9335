"""The `evaluate` command: each model's score, and its loss against the first."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from onnx_musco.commands.shared import open_all, running
from onnx_musco.data.sources import DataLike
from onnx_musco.errors import InputError
from onnx_musco.events import Progress, warn
from onnx_musco.graph.load import ModelLike
from onnx_musco.inputs.meaning import find_task, for_task
from onnx_musco.inputs.options import InputOptions
from onnx_musco.inputs.samples import open_samples
from onnx_musco.report.model import TaskReport
from onnx_musco.runtime.session import RuntimeFailure
from onnx_musco.tasks.scorer import Metric, Scorer


def evaluate(
    models: ModelLike | Sequence[ModelLike],
    val_data: DataLike,
    *,
    metric: Metric | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> dict[str, Any]:
    """Score each model, and its closeness to the first. Returns what `evaluate --json` prints."""
    if val_data is None:
        raise InputError("scoring needs samples; give --val-data")
    settings = InputOptions.of(options)
    with running(progress, settings.cores) as (scratch, warnings):
        first, *others = loaded = open_all(models, settings)
        if (asked := settings.device()).provider != first.session.device.provider:
            warn(f"{asked.label} only times models, so {first.session.device.label} scores them")
        for other in others:
            first.require_alike(other)
        data = open_samples(first, val_data, settings, scratch, split="val")
        task, evidence = find_task(first.network, data, settings)
        data, device = for_task(data, task, settings.val_labels), settings.device().for_work()
        scorer = Scorer(task, evidence, data, device, metric, first.source.network)
        try:
            scores = [scorer.original, *(scorer.score(other.network) for other in others)]
        except RuntimeFailure as error:
            raise InputError(
                f"a model does not run on these samples ({error}); check its inputs"
            ) from error
    return {
        "task": asdict(TaskReport.of(task)),
        "scored_on": data.description,
        "models": [
            {
                "path": model.label,
                "top1": score.value.value if score.metric == "top1" else None,
                **asdict(score),
            }
            for model, score in zip(loaded, scores)
        ],
        "warnings": warnings,
    }
