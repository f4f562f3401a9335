"""A corpus's label cells as classes or scores."""

from pathlib import Path

import numpy as np

from onnx_musco.arrays import Array
from onnx_musco.data.cells import (
    ClassIndex,
    is_missing,
    is_number,
    listed,
    number,
    plain,
    whole_number,
)
from onnx_musco.data.dataset import NO_LABEL
from onnx_musco.data.text.corpus import Corpus
from onnx_musco.data.truth import Truth
from onnx_musco.errors import InputError
from onnx_musco.events import warn

Cells = list[tuple[int, str]]
"""Each row's line, and its cell."""


def class_index(cell: str, names: ClassIndex) -> int | None:
    """Negative numbers mean "no label", as in the test sets of GLUE."""
    index = whole_number(cell)
    if index is not None:
        return max(index, NO_LABEL)
    if (index := names.find(cell)) is not None:
        return index
    truths = {"false": 0, "true": 1}
    return truths.get(plain(cell).casefold(), NO_LABEL if is_missing(cell) else None)


def classes(cells: Cells, names: ClassIndex, path: Path) -> Array | None:
    """None if the cells hold something else. A few odd ones among classes are mistakes."""
    indices = [class_index(cell, names) for _, cell in cells]
    if names.names_all([cell for _, cell in cells]):
        indices = [NO_LABEL if is_missing(cell) else names.find(cell) for _, cell in cells]
    odd = [each for each, index in zip(cells, indices) if index is None]
    known = sum(index not in (None, NO_LABEL) for index in indices)
    if odd:
        place = f"{path}, line {odd[0][0]}, has the label {odd[0][1][:40]!r}"
        way_out = "a label is a class index from 0, or a name in the model's config.json"
        grades = sum(is_number(cell) for _, cell in odd) > 1
        if len(odd) <= known and not grades:
            raise InputError(f"{place}; {way_out}")
        warn(f"{place}, so the file counts as unlabelled; {way_out}")
    if odd or not known:
        return None
    if known < len(cells):
        warn(f"{path} has no label for {len(cells) - known} of {len(cells)} rows")
    return np.array(indices)


def scores(cells: Cells, path: Path) -> Array | None:
    """NaN where one is missing. None if the cells are not numbers."""
    values = [number(cell) for _, cell in cells]
    odd = [each for each, value in zip(cells, values) if value is None and not is_missing(each[1])]
    known = len(values) - values.count(None)
    if not known or len(odd) > known:
        return None
    if odd:
        raise InputError(
            f"{path}, line {odd[0][0]}, has the score {odd[0][1][:40]!r}; "
            "write a number, or leave it empty"
        )
    if known < len(cells):
        warn(f"{path} has no score for {len(cells) - known} of {len(cells)} rows")
    return np.array(values, float)


def pair_truth(scores: Array, origin: str) -> Truth:
    """For texts that are apart. Each label is its pair's number and score, which may be NaN."""
    return Truth(origin, lambda row, _: (row // 2, scores[row // 2]), lambda: [scores])


def holds_sets(corpus: Corpus, names: ClassIndex) -> bool:
    """Whether its labels list several classes each. Those are read once the task is known."""
    sets = (listed(e.label) for e in corpus.entries if class_index(e.label, names) is None)
    known = ([class_index(item, names) for item in items] for items in sets)
    return not corpus.paired and sum(len(each) != 1 and None not in each for each in known) > 1


def corpus_answers(corpus: Corpus, names: ClassIndex) -> tuple[Array | None, Array | None]:
    """The classes and the scores. A pair's label that is a number can be either."""
    labels = [(entry.line, entry.label) for entry in corpus.entries]
    if holds_sets(corpus, names):
        return None, None
    # A data set may number its classes in another order than the model.
    named = [(entry.line, entry.label_name) for entry in corpus.entries]
    named = named if names.names_all([cell for _, cell in named]) else labels
    # How a premise bears on a hypothesis is no measure of their similarity.
    if not corpus.paired or ("premise" in corpus.headings and not corpus.entries[0].score):
        return classes(named, names, corpus.path), None
    stated = scores([(entry.line, entry.score) for entry in corpus.entries], corpus.path)
    values = [value for _, cell in labels if (value := number(cell)) is not None]
    graded = not all(value.is_integer() for value in values)
    return (
        None if graded else classes(named, names, corpus.path),
        scores(labels, corpus.path) if stated is None else stated,
    )
