"""A text file as a data set."""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import add
from pathlib import Path

import numpy as np

from onnx_musco.arrays import Feed
from onnx_musco.data.dataset import Dataset, Samples, Shapes, Shown
from onnx_musco.data.model_notes import ModelNotes
from onnx_musco.data.spec import InputSpec
from onnx_musco.data.text.answers import corpus_answers, pair_truth
from onnx_musco.data.text.corpus import Corpus, read_corpus
from onnx_musco.data.text.feeds import TextInputs
from onnx_musco.data.text.settings import pooling, prompts
from onnx_musco.data.text.tokenizer import Tokenizer, Tokens
from onnx_musco.errors import InputError

_FEWEST_TOKENS = 4


@dataclass(eq=False)
class TextSamples(Samples):
    """If the texts are `apart`, each is a sample of its own, even for a fixed batch size.

    `prompts` go before the first and the second text of a row. A joined pair has the first.
    """

    corpus: Corpus
    inputs: TextInputs
    tokenizer: Tokenizer
    prompts: tuple[str, ...]
    apart: bool = False

    def __post_init__(self) -> None:
        self.batch = self.inputs.batch
        self._step = 1 if self.apart else self.batch
        starts = self.prompts if self.apart else (self.prompts[0], "")
        rows = [tuple(map(add, starts, entry.texts)) for entry in self.corpus.entries]
        self._texts = [(text,) for row in rows for text in row] if self.apart else rows

    @cached_property
    def encoded(self) -> list[Tokens]:
        return [self.tokenizer.encode(texts) for texts in self._texts]

    def __len__(self) -> int:
        return -(-len(self._texts) // self._step)

    def read(self, index: int, generator: np.random.Generator | None = None) -> Feed:
        return self.inputs.feed(self._rows(index))

    def shapes(self, index: int) -> Shapes:
        return self.inputs.shapes(self._rows(index))

    def filled(self, index: int) -> int:
        return len(self._rows(index))

    def shown(self, index: int) -> Shown:
        tokens = self.tokenizer.spell(self._rows(index)[0].ids)
        return Shown("\n".join(self._texts[index * self._step]), tokens=tokens)

    def _rows(self, index: int) -> list[Tokens]:
        return self.encoded[index * self._step : (index + 1) * self._step]


def text_dataset(path: Path, specs: Sequence[InputSpec], notes: ModelNotes) -> Dataset:
    corpus, inputs = read_corpus(path), TextInputs(specs)
    tokenizer = Tokenizer(notes, inputs.length)
    if tokenizer.settings.padded_to and not (inputs.masked or inputs.length):
        tokenizer = Tokenizer(notes, tokenizer.settings.padded_to)
    starts = prompts(notes, corpus.headings)
    source = TextSamples(corpus, inputs.padded_as(tokenizer), tokenizer, starts)
    if limit := _shorter_limit(source, notes.runs):
        source = replace(source, tokenizer=Tokenizer(notes, limit))
    labels, scores = corpus_answers(corpus, notes.classes)
    # A prompt's tokens count with those that open a text, but not with the one that ends it.
    closing = len(tokenizer.encode(("",)).ids) > 1
    counts = [len(tokenizer.encode((each,)).ids) - closing if each else 0 for each in starts]
    dataset = Dataset.of(source, _description(source), labels)
    dataset = replace(dataset, pooling=pooling(notes, counts))
    if not corpus.paired:
        return dataset
    apart = Dataset.of(replace(source, apart=True), dataset.description)
    truth = None if scores is None else pair_truth(scores, "its scores")
    return replace(dataset, apart=replace(apart, unit=2, truth=truth, pooling=dataset.pooling))


def _shorter_limit(source: TextSamples, runs: Callable[[Feed], bool]) -> int | None:
    """The most tokens that the model takes, if some text has more. No file states it reliably."""
    lowest = min(int(row.ids.min(initial=2**30)) for row in source.encoded)
    highest = max(int(row.ids.max(initial=0)) for row in source.encoded)
    longest = max(len(row.ids) for row in source.encoded)

    def takes(token: int, length: int) -> bool:
        row = Tokens(np.full(length, token), np.zeros(length))
        return runs(source.inputs.feed([row]))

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
    taken, inputs = [f"tokenized by {source.tokenizer.path}"], source.inputs
    if any(len(row.ids) == limit for row in source.encoded):
        taken.append(f"cut to {limit} tokens")
    if inputs.length or inputs.multiple > 1:
        length = inputs.length or f"a multiple of {inputs.multiple}"
        taken.append(f"padded on the {'left' if inputs.pads_left else 'right'} to {length}")
    if source.tokenizer.settings.lower_case:
        taken.append("in lower case")
    taken += [f"after the prompt {each!r}" for each in dict.fromkeys(source.prompts) if each]
    things = "pairs of texts" if corpus.paired else "texts"
    return f"{count} {things} in {corpus.path} ({', '.join(taken)})"
