"""Give a data set the kind of labels that its task is scored by."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from onnx_musco.arrays import Array
from onnx_musco.data.dataset import NO_LABEL, Dataset
from onnx_musco.data.images import ImageFiles
from onnx_musco.data.labels import boxes, pictures, stored, texts, values
from onnx_musco.data.labels.named import read_labels, table_beside
from onnx_musco.data.labels.ordered import ordered_cells
from onnx_musco.data.tables import TableSamples
from onnx_musco.data.text import answers
from onnx_musco.data.text.samples import TextSamples
from onnx_musco.data.truth import Truth
from onnx_musco.errors import InputError
from onnx_musco.events import warn


def with_labels(dataset: Dataset, kind: str, path: str | os.PathLike[str] | None) -> Dataset:
    """`kind` is classes, boxes, masks, images, pairs, or one of `values.KINDS`.

    Without a `path`, labels are looked for in the usual places. If none are found, nothing changes.
    """
    given = None if path is None else Path(path)
    if given is not None and not given.exists():
        raise InputError(f"cannot read {given}: it does not exist; check --val-labels")
    if kind == "classes":
        return _with_classes(dataset, given)
    if (truth := _truth(dataset, kind, given)) is None:
        return dataset
    description = f"{dataset.description}, with {truth.origin}"
    return replace(dataset, truth=truth, description=description, labels=None, class_folders=())


def _with_classes(dataset: Dataset, path: Path | None) -> Dataset:
    if path is None and dataset.labels is not None:
        return dataset
    source, names = dataset.source.unwrapped(), dataset.notes.classes
    if isinstance(source, ImageFiles) and (path := path or table_beside(source.folder)):
        labels: Array | None = read_labels(path, source.files, source.classes)
    elif path and (isinstance(source, TextSamples) or path.suffix.lower() != ".npy"):
        labels = answers.classes(ordered_cells(dataset.source, path, scores=False), names, path)
    elif arrays := stored.stored_labels(dataset, path):
        labels = arrays.classes()
    else:
        if isinstance(source, TextSamples) and answers.holds_sets(source.corpus, names):
            warn(f"{source.corpus.path} has several labels a text; --task multilabel reads them")
        return dataset
    if labels is None:
        raise InputError(f"{path} holds no classes; a label is a class index from 0")
    table = np.append(labels, NO_LABEL)[dataset.source.row_numbers()]
    description = f"{dataset.description}, with classes from {path or 'its arrays'}"
    return replace(dataset, labels=table, description=description, class_folders=())


def _truth(dataset: Dataset, kind: str, path: Path | None) -> Truth | None:
    match kind, dataset.source.unwrapped():
        case _ if kind in values.KINDS:
            return values.read_values(dataset, kind, path)
        case "boxes", ImageFiles() as images:
            return boxes.read_boxes(images, path)
        case "masks", ImageFiles() as images:
            return pictures.read_masks(images, path)
        case "images", ImageFiles() as images:
            return pictures.read_targets(images, path)
        case "masks" | "images", TableSamples():
            if arrays := stored.stored_labels(dataset, path):
                return arrays.as_masks() if kind == "masks" else arrays.as_targets()
        case "masks", TextSamples() as source:
            return texts.read_tags(source, dataset.notes.classes, path)
        case "pairs", TextSamples() as source:
            return texts.read_pair_scores(source, path) if path else None
    if path is not None:
        raise InputError(
            f"{dataset.description} cannot be labelled with {kind} from {path}; "
            "give other --val-data, or choose another --task"
        )
    return None
