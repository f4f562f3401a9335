"""A text file as a data set."""

from bisect import bisect_left
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from onnx_musco.arrays import Feed
from onnx_musco.data.dataset import Dataset, Samples, Shapes
from onnx_musco.data.model_notes import ModelNotes
from onnx_musco.data.spec import InputSpec
from onnx_musco.data.text.answers import corpus_answers
from onnx_musco.data.text.corpus import Corpus, read_corpus
from onnx_musco.data.text.feeds import TextInputs
from onnx_musco.data.text.tokenizer import Tokenizer, Tokens, find_tokenizer
from onnx_musco.data.truth import PairScores
from onnx_musco.errors import InputError

_FEWEST_TOKENS = 4


@dataclass(eq=False)
class TextSamples(Samples):
    """If the texts are `apart`, each is a sample of its own, even for a fixed batch size."""

    corpus: Corpus
    inputs: TextInputs
    tokenizer: Tokenizer
    class_indices: Mapping[str, int]
    apart: bool = False

    def __post_init__(self) -> None:
        self.batch = self.inputs.batch
        self._step = 1 if self.apart else self.batch
        rows = [entry.texts for entry in self.corpus.entries]
        self._texts = [(text,) for row in rows for text in row] if self.apart else rows

    @cached_property
    def encoded(self) -> list[Tokens]:
        return [self.tokenizer.encode(texts) for texts in self._texts]

    def __len__(self) -> int:
        return -(-len(self._texts) // self._step)

    def read(self, index: int, generator: np.random.Generator | None = None) -> Feed:
        return self.inputs.feed(self._rows(index), self.tokenizer.pad_id)

    def shapes(self, index: int) -> Shapes:
        return self.inputs.shapes(self._rows(index))

    def filled(self, index: int) -> int:
        return len(self._rows(index))

    def text(self, index: int) -> str:
        return "\n".join(self._texts[index * self._step])

    def tokens(self, index: int) -> list[str]:
        return self.tokenizer.spell(self._rows(index)[0].ids)

    def _rows(self, index: int) -> list[Tokens]:
        return self.encoded[index * self._step : (index + 1) * self._step]


def text_dataset(path: Path, specs: Sequence[InputSpec], notes: ModelNotes) -> Dataset:
    corpus, inputs = read_corpus(path), TextInputs(specs)
    tokenizer = Tokenizer(find_tokenizer(notes), inputs.length)
    source = TextSamples(corpus, inputs, tokenizer, notes.class_indices())
    if limit := _shorter_limit(source, notes.runs):
        source = replace(source, tokenizer=Tokenizer(tokenizer.path, limit))
    labels, scores = corpus_answers(corpus, source.class_indices)
    dataset = Dataset.of(source, _description(source), labels)
    if not corpus.paired:
        return dataset
    apart = Dataset.of(replace(source, apart=True), dataset.description)
    truth = None if scores is None else PairScores(scores)
    return replace(dataset, apart=replace(apart, unit=2, truth=truth))


def _shorter_limit(source: TextSamples, runs: Callable[[Feed], bool]) -> int | None:
    """The most tokens that the model takes, if some text has more. No file states it reliably."""
    lowest = min(int(row.ids.min(initial=2**30)) for row in source.encoded)
    highest = max(int(row.ids.max(initial=0)) for row in source.encoded)
    longest = max(len(row.ids) for row in source.encoded)

    def takes(token: int, length: int) -> bool:
        row = Tokens(np.full(length, token), np.zeros(length))
        return runs(source.inputs.feed([row], source.tokenizer.pad_id))

    if takes(highest, longest):
        return None
    short = min(_FEWEST_TOKENS, longest)
    if takes(highest, short):
        lengths = range(short, longest)
        return short - 1 + bisect_left(lengths, True, key=lambda n: not takes(highest, n))
    if takes(min(lowest, highest), short):
        raise InputError(
            f"{source.tokenizer.path} gives the token {highest}, which the model lacks; "
            "give the model's own tokenizer.json with --tokenizer"
        )
    return None


def _description(source: TextSamples) -> str:
    corpus, limit = source.corpus, source.tokenizer.limit
    count = f"{'the first ' if corpus.partial else ''}{len(corpus.entries)}"
    cut = f", cut to {limit} tokens" if any(len(row.ids) == limit for row in source.encoded) else ""
    things = "pairs of texts" if corpus.paired else "texts"
    return f"{count} {things} in {corpus.path} (by {source.tokenizer.path}{cut})"
