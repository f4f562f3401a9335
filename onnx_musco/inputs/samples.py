"""Samples that the model has been shown to run on, and their split into fitted and held out."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from onnx_musco.arrays import Feed, as_array
from onnx_musco.data.dataset import NO_LABEL, Dataset, Rows, stack
from onnx_musco.data.generated import generated_dataset
from onnx_musco.data.sources import DataLike, open_dataset
from onnx_musco.data.spec import spell
from onnx_musco.errors import InputError
from onnx_musco.events import warn
from onnx_musco.inputs.model import LoadedModel, nearly_equal
from onnx_musco.inputs.options import InputOptions
from onnx_musco.runtime.session import RuntimeFailure
from onnx_musco.tasks.classify import class_output

_HELD_OUT_SHARE = 0.1
_FEWEST_HELD_OUT = 32
_MOST_HELD_OUT = 1000


def open_samples(
    model: LoadedModel, data: DataLike, options: InputOptions, scratch: Path
) -> Dataset:
    """Generated samples, if `data` is None."""
    preprocessing = options.preprocessing()
    if data is None:
        dataset = generated_dataset(model.specs, preprocessing, options.seed)
    else:
        dataset = open_dataset(data, model.specs, preprocessing, scratch)
    first_of_shape = {dataset.source.shapes(i): i for i in reversed(range(len(dataset)))}
    by_size = sorted(first_of_shape, key=lambda shapes: sum(map(math.prod, shapes)))
    for shapes in {by_size[0], by_size[-1]}:
        _require_runs(model, dataset, first_of_shape[shapes])
    return _with_checked_labels(model, _stacked_if_possible(model, dataset))


def split_held_out(data: Dataset) -> tuple[Dataset, Dataset]:
    if len(data) == 1:
        warn("there is only one sample, so it is both fitted and held out; give many more")
        return data, data
    count = min(
        max(math.ceil(_HELD_OUT_SHARE * len(data)), min(_FEWEST_HELD_OUT, len(data) // 5)),
        _MOST_HELD_OUT,
    )
    return data[count:], data[:count]


def deployment_feed(model: LoadedModel, data: Dataset, batch: int) -> Feed:
    if batch > 1 and not data.stackable:
        rows = {len(array) for array in data.sample(0).values() if array.ndim}
        if rows != {batch}:
            raise InputError(
                f"--batch {batch} needs a dynamic batch axis, which {model.label} lacks"
            )
        return data.sample(0)
    return stack([data.sample(0)] * batch)


def _require_runs(model: LoadedModel, dataset: Dataset, position: int) -> None:
    feed = dataset.sample(position)
    found = ", ".join(f"{name} of {spell(array.shape)}" for name, array in feed.items())
    way_out = "check the data" if dataset.kind == "real" else "give --data or --input-shape"
    try:
        outputs = model.session.run(feed)
    except RuntimeFailure as error:
        raise InputError(f"{model.label} does not run on {found} ({error}); {way_out}") from error
    for name, value in outputs.items():
        if as_array(value).dtype.kind == "f" and np.isnan(as_array(value)).any():
            raise InputError(f"output {name!r} of {model.label} is NaN on {found}; {way_out}")


def _stacked_if_possible(model: LoadedModel, dataset: Dataset) -> Dataset:
    """A dynamic first axis is a batch axis only if rows do not affect each other."""
    first, second = dataset.sample(0), dataset.sample(1)
    if not all(spec.dynamic_batch and first[spec.name].ndim for spec in model.specs):
        return dataset
    sizes = [{s[0] for s in dataset.source.shapes(i)} or {1} for i in range(len(dataset))]
    if any(len(size) > 1 for size in sizes):
        return dataset
    if any(first[name].shape[1:] != second[name].shape[1:] for name in first):
        second = first
    both = stack([first, second])
    try:
        together = model.session.run(both)
        alone = model.session.run({name: array[:1] for name, array in both.items()})
    except RuntimeFailure:
        return dataset
    rows = len(next(iter(both.values())))
    for name, value in together.items():
        if not (isinstance(value, np.ndarray) and value.shape[:1] == (rows,)):
            return dataset
        if not nearly_equal(alone[name], value[:1]):
            return dataset
    if max(map(max, sizes)) > 1:
        dataset = Dataset.of(Rows(dataset.source), dataset.description, dataset.labels)
    return replace(dataset, stackable=True)


def _with_checked_labels(model: LoadedModel, dataset: Dataset) -> Dataset:
    if dataset.labels is None:
        return dataset
    outputs = model.session.run(dataset.sample(0))
    name = class_output(model.network, outputs)
    classes = outputs[name][0].size if name else 0
    known, folders = dataset.labels[dataset.labels != NO_LABEL], dataset.class_folders
    numbered = all(map(str.isdecimal, folders))
    if not classes:
        problem = "the model has no output of class scores"
    elif folders and (known.max() >= classes if numbered else len(folders) != classes):
        problem = f"its {len(folders)} folders are not the model's {classes} classes"
    elif known.max() >= classes:
        shifted = known.min() >= 1 and known.max() == classes
        raise InputError(
            f"labels of {dataset.description} reach {known.max()}, out of range for the "
            f"model's classes 0 to {classes - 1}; "
            + ("they look shifted by one, so subtract 1" if shifted else "correct them")
        )
    else:
        return dataset
    warn(f"{dataset.description} count as unlabelled: {problem}")
    return replace(dataset, labels=None)
