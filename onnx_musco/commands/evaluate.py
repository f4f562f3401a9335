"""`evaluate`."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from onnx_musco.commands.shared import open_all, running
from onnx_musco.data.sources import DataLike
from onnx_musco.errors import InputError
from onnx_musco.events import Progress
from onnx_musco.graph.load import ModelLike
from onnx_musco.judge import Judge, Metric
from onnx_musco.options import InputOptions
from onnx_musco.runtime.session import RuntimeFailure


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
    with running(progress) as (scratch, warnings):
        first, *others = subjects = open_all(models, InputOptions.of(options))
        for other in others:
            first.require_alike(other)
        judge = Judge(first, first.dataset(val_data, scratch), metric)
        try:
            scores = [judge.original, *(judge.score(other.network) for other in others)]
        except RuntimeFailure as error:
            raise InputError(
                f"a model does not run on these samples ({error}); check its inputs"
            ) from error
    return {
        "scored_on": judge.data.description,
        "models": [
            {
                "path": subject.source.label,
                "top1": score.value.value if score.metric == "top1" else None,
                **asdict(score),
            }
            for subject, score in zip(subjects, scores)
        ],
        "warnings": warnings,
    }
