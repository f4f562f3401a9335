"""Labels that only texts have: a score for each pair, or a class at each token."""

from collections.abc import Sequence
from functools import cache
from pathlib import Path

import numpy as np

from onnx_musco.arrays import Array, Shape
from onnx_musco.data.cells import ClassIndex
from onnx_musco.data.dataset import NO_LABEL
from onnx_musco.data.labels.ordered import ordered_cells
from onnx_musco.data.text.answers import class_index, pair_truth, scores
from onnx_musco.data.text.samples import TextSamples
from onnx_musco.data.truth import Truth
from onnx_musco.errors import InputError
from onnx_musco.events import warn


def read_pair_scores(texts: TextSamples, path: Path) -> Truth:
    if not texts.corpus.paired:
        raise InputError(f"{texts.corpus.path} has single texts; scores need a pair on each row")
    if (found := scores(ordered_cells(texts, path, scores=True), path)) is None:
        raise InputError(f"{path} holds no scores; write a number for each pair")
    return pair_truth(found, f"scores from {path}")


def read_tags(texts: TextSamples, names: ClassIndex, path: Path | None) -> Truth | None:
    """Each label has a class at each of (tokens,), or `NO_LABEL`."""
    if path is not None:
        raise InputError(
            f"tags are not read from {path}; give --val-data a word and its tag on each line"
        )
    tags = _token_classes(texts, names)

    def load(row: int, shape: Shape) -> Array | None:
        if row not in tags:
            return None
        if len(shape) != 1 or shape[0] < len(tags[row]):
            raise InputError(
                "the model's output has no class for each token; choose another --task"
            )
        margins = (0, shape[0] - len(tags[row]))[:: -1 if texts.inputs.pads_left else 1]
        return np.pad(tags[row], margins, constant_values=NO_LABEL)

    return Truth("its tags", load, lambda: [list(tags), *tags.values()]) if tags else None


def _token_classes(texts: TextSamples, names: ClassIndex) -> dict[int, Array]:
    """For each row that has tags, (tokens,): each word's class at its first token."""
    corpus, tokenizer = texts.corpus, texts.tokenizer
    tagged = {row: entry for row, entry in enumerate(corpus.entries) if entry.tags}
    indices = {tag: class_index(tag, names) for entry in tagged.values() for tag in entry.tags}
    for entry in tagged.values():
        if unknown := [tag for tag in entry.tags if indices[tag] is None]:
            warn(
                f"{corpus.path}, from line {entry.line}, has the tag {unknown[0]!r}, so the file "
                "counts as unlabelled; a tag is a class index, or a name in the model's config.json"
            )
            return {}
    word_ids = cache(lambda word: tokenizer.encode((word,), special=False).ids)
    specials, found = len(tokenizer.encode(("",)).ids), {}
    for row, entry in tagged.items():
        first, *others = entry.texts[0].split()
        words = [word_ids(word) for word in (first, *(f" {other}" for other in others))]
        tags, ids = [indices[tag] for tag in entry.tags], texts.encoded[row].ids
        if (classes := _at_first_tokens(tags, words, ids, specials)) is not None:
            found[row] = classes
    if lost := [entry.line for row, entry in tagged.items() if row not in found]:
        warn(
            f"{len(lost)} rows of {corpus.path} count as unlabelled, as their tags and tokens "
            f"do not line up; the first is on line {lost[0]}"
        )
    return found


def _at_first_tokens(
    tags: Sequence[int | None], words: list[Array], ids: Array, specials: int
) -> Array | None:
    joined = np.concatenate(words)[: max(len(ids) - specials, 0)]
    starts = [s for s in range(specials + 1) if np.array_equal(ids[s : s + len(joined)], joined)]
    if len(words) != len(tags) or not starts:
        return None
    classes, position = np.full(len(ids), NO_LABEL), 0
    for word, tag in zip(words, tags):
        if len(word) and position < len(joined):
            classes[starts[0] + position] = tag
        position += len(word)
    return classes
