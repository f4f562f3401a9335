"""What the commands share."""

import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from onnx import ModelProto

from onnx_musco.errors import InputError
from onnx_musco.events import Progress, listening
from onnx_musco.graph.load import ModelLike
from onnx_musco.inputs.model import LoadedModel
from onnx_musco.inputs.options import InputOptions
from onnx_musco.report.model import Report
from onnx_musco.runtime.cluster import open_workers
from onnx_musco.runtime.resources import limited_cores
from onnx_musco.runtime.workers import working_with
from onnx_musco.tasks.metric_command import MetricCommand
from onnx_musco.tasks.own_metric import Metric, OwnMetric

PathLike = str | os.PathLike[str]


class Result(NamedTuple):
    """If nothing was gained, `model` is the one given, and `report.changed` is false."""

    model: ModelProto
    report: Report


@contextmanager
def running(
    progress: Progress | None, cores: int | None, ray: str | None = None, workers: int | None = None
) -> Iterator[tuple[Path, list[str]]]:
    """A scratch folder, and the list that collects the run's warnings."""
    with (
        tempfile.TemporaryDirectory(prefix="onnx-musco-") as scratch,
        listening(progress) as warnings,
        limited_cores(cores),
        open_workers(ray, workers, cores) as started,
        working_with(started),
    ):
        yield Path(scratch), warnings


def own_metric(
    metric: Metric | None, options: InputOptions, model: LoadedModel, sets: int
) -> OwnMetric | None:
    """`sets` is the number of sets of `--val-data`."""
    command, given = options.metric_command, model.source.network
    if metric and command:
        raise InputError("metric and metric_command both give the score; drop one")
    if (metric or command) and sets > 1:
        raise InputError("a metric of your own reads its own samples; give one val_data at most")
    if command:
        return OwnMetric(command, MetricCommand(command, options.metric_timeout), given)
    return OwnMetric("the metric", lambda each: metric(each.to_proto()), given) if metric else None


def open_all(models: ModelLike | Sequence[ModelLike], options: InputOptions) -> list[LoadedModel]:
    listed = [models] if isinstance(models, str | os.PathLike | ModelProto) else list(models)
    if not listed:
        raise InputError("no model was given; give one or more")
    return [LoadedModel.open(model, options) for model in listed]
