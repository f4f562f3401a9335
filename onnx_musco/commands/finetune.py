"""`finetune`."""

import time
from pathlib import Path
from typing import Any

from onnx_musco.account import Product, Story, deliver
from onnx_musco.commands.call import Call, command_line
from onnx_musco.commands.shared import PathLike, Result, paths_among, running
from onnx_musco.data.sources import DataLike
from onnx_musco.errors import InputError, MuscoError
from onnx_musco.events import Progress
from onnx_musco.graph.find import find_layers
from onnx_musco.graph.load import ModelLike
from onnx_musco.graph.network import Network
from onnx_musco.job import Job, UserData
from onnx_musco.judge import Metric
from onnx_musco.limits import question
from onnx_musco.options import TrainingOptions
from onnx_musco.output import require_free
from onnx_musco.report.model import Report
from onnx_musco.subject import Subject
from onnx_musco.train.tuner import Tuner


def finetune(
    model: ModelLike,
    teacher: ModelLike,
    data: DataLike,
    *,
    val_data: DataLike = None,
    output: PathLike | None = None,
    metric: Metric | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Result:
    """Train a compressed model's chains further, to imitate `teacher`, its original.

    The report's "before" is the teacher, and its first step the model as it was given.
    """
    call = Call(
        model, UserData(data, val_data, metric), None if output is None else Path(output), progress
    )
    network, report = run_finetune(call, teacher, TrainingOptions.of(options))
    return Result(network.to_proto(), report)


def run_finetune(
    call: Call, teacher: ModelLike, options: TrainingOptions
) -> tuple[Network, Report]:
    started, samples = time.perf_counter(), call.samples
    if samples.data is None:
        raise InputError("fine-tuning needs real samples; give --data")
    if options.epochs == 0 or options.train_seconds() == 0:
        raise InputError(
            "--epochs 0 and --train-time 0 leave nothing to do; give more, or drop them"
        )
    require_free(
        call.output,
        call.reports,
        paths_among([call.model, teacher, samples.data, samples.val_data]),
    )
    with running(call.progress) as (scratch, warnings):
        student, original = Subject.open(call.model, options), Subject.open(teacher, options)
        require_free(call.output, call.reports, [*student.source.files, *original.source.files])
        if not any(layer.chain for layer in find_layers(student.network)):
            raise InputError(
                f"{student.source.label} has no chains to train; "
                "give an unquantized result of `compress`"
            )
        original.require_alike(student)
        job = Job(original, samples, options, scratch)
        checkpoint = job.checkpoint(student.network)
        job.give_warnings()
        first = job.measure(student.network, student.network, [])
        network, training = Tuner(job.reference, options).tune(student.network, 1.0, checkpoint)
        if training is None:
            raise MuscoError(warnings[-1])
        step = job.measure(network, network, [training])
        question(step.score, None)
        command = command_line("finetune", call, options, teacher)
        story = Story(command, started, "fine-tuning is done", [first, step], {}, warnings)
        return network, deliver(job, Product(network, network, step), call.output, story)
