"""More samples from few: each again, cropped and flipped at random."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from onnx_musco.arrays import Feed
from onnx_musco.data.dataset import Dataset, Samples, Shapes


class _Varied(Samples):
    """The first round of indices is the source's own."""

    def __init__(self, source: Samples, rounds: int, seed: int) -> None:
        self._source, self._rounds, self._seed, self.batch = source, rounds, seed, source.batch

    def __len__(self) -> int:
        return self._rounds * len(self._source)

    def read(self, index: int, generator: np.random.Generator | None = None) -> Feed:
        later, own = divmod(int(index), len(self._source))
        return self._source.read(own, np.random.default_rng([self._seed, index]) if later else None)

    def packed(self, members: Sequence[int]) -> Samples:
        own = sorted({member % len(self._source) for member in members})
        return _Varied(self._source.packed(own), self._rounds, self._seed)

    def shapes(self, index: int) -> Shapes:
        return self._source.shapes(index % len(self._source))


def with_variations(data: Dataset, rounds: int, seed: int) -> Dataset:
    """The samples as they are, and then, if they can vary, up to `rounds` times as many."""
    if rounds < 2 or not data.source.augments:
        return data
    indices = np.concatenate([data.indices + each * len(data.source) for each in range(rounds)])
    return replace(data, source=_Varied(data.source, rounds, seed), indices=indices, labels=None)
