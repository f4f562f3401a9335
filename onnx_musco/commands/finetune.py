"""`finetune`."""

import time
from dataclasses import asdict
from pathlib import Path
from typing import Any

from onnx_musco.commands.deliver import RunNotes, deliver
from onnx_musco.commands.invocation import Arguments, command_line
from onnx_musco.commands.output import protecting_inputs
from onnx_musco.commands.setup import give_warnings, open_checkpoint, set_up
from onnx_musco.commands.shared import PathLike, Result, running
from onnx_musco.data.sources import DataLike
from onnx_musco.errors import InputError, MuscoError
from onnx_musco.events import Progress
from onnx_musco.graph.find import find_layers
from onnx_musco.graph.load import ModelLike
from onnx_musco.graph.network import Network
from onnx_musco.graph.records import narrowed_layers
from onnx_musco.inputs.model import LoadedModel
from onnx_musco.inputs.options import TrainingOptions
from onnx_musco.recipe.recipe import Recipe
from onnx_musco.report.model import Report
from onnx_musco.search.measure import Meter, Trial
from onnx_musco.search.stop import StopReason
from onnx_musco.search.trials import Winner
from onnx_musco.tasks.limit import warn_if_ruined
from onnx_musco.tasks.own_metric import Metric
from onnx_musco.techniques.downscale.rewrite import SMALLER_IMAGE
from onnx_musco.techniques.downscale.technique import teacher_for
from onnx_musco.techniques.finetune import FineTune
from onnx_musco.techniques.technique import Draft
from onnx_musco.train.tuner import Training, Tuner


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
    """Train a compressed model further, to imitate `teacher`, its original.

    The report's "before" is the teacher, and its first step the model as it was given.
    """
    path = None if output is None else Path(output)
    given = Arguments(model, data, val_data, path, metric, progress)
    network, report = run_finetune(given, teacher, TrainingOptions.of(options))
    return Result(network.to_proto(), report)


def run_finetune(
    given: Arguments, teacher: ModelLike, options: TrainingOptions
) -> tuple[Network, Report]:
    started = time.perf_counter()
    if given.data is None:
        raise InputError("fine-tuning needs real samples; give --data")
    if options.epochs == 0 or options.train_seconds() == 0:
        raise InputError(
            "--epochs 0 and --train-time 0 leave nothing to do; give more, or drop them"
        )
    sharing = options.cores, options.ray, options.workers
    with running(given.progress, *sharing) as (scratch, warnings):
        with protecting_inputs(given, options, teacher):
            student = LoadedModel.open(given.model, options)
            original = LoadedModel.open(teacher, options)
            chains = any(layer.chain for layer in find_layers(student.network))
            downscaled = SMALLER_IMAGE in student.network.producers
            if not (chains or downscaled or narrowed_layers(student.network)):
                raise InputError(
                    f"{student.label} has no chains or narrowed layers to train; "
                    "give a result of `compress` without INT8 or merged tokens"
                )
            original.require_alike(student)
            setup = set_up(original, given, options, scratch)
        checkpoint = open_checkpoint(setup, student.network)
        give_warnings(setup)
        reference = setup.reference
        meter = Meter(reference, setup.deployment, setup.scorers, original.source)
        scaled = teacher_for(student.network, reference)
        network, training = Tuner(reference, options).tune(student.network, 1.0, checkpoint, scaled)
        if training is None:
            raise MuscoError(warnings[-1])
        drafts = Draft(student.network), Draft(network)
        tried = [_trial(meter, drafts[0], []), _trial(meter, drafts[1], [training])]
        warn_if_ruined(tried[1].score, reference.task)
        command = command_line("finetune", given, options, teacher)
        stop = StopReason.FINE_TUNED.in_words()
        notes = RunNotes(command, started, stop, warnings, {}, [])
        winner = Winner(Recipe((FineTune(),)), drafts[1], tried[1], number=2)
        return network, deliver(setup, meter, winner, tried, notes)


def _trial(meter: Meter, draft: Draft, trainings: list[Training]) -> Trial:
    first, *others = (scorer.score(draft.finished) for scorer in meter.scorers)
    return Trial(**asdict(meter.gain(draft)), score=first, training=trainings, other_scores=others)
