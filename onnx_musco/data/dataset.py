"""Samples read on demand, and batches of them."""

import hashlib
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np

from onnx_musco.arrays import Array, Feed, Shape

NO_LABEL = -1
_BATCHES_AHEAD = 2
Shapes = tuple[Shape, ...]


class Samples(ABC):
    """A sample is one whole feed, as small as the model allows."""

    augments = False

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def read(self, index: int, generator: np.random.Generator | None = None) -> Feed:
        """With a generator, a source that `augments` varies the sample."""

    def shapes(self, index: int) -> Shapes:
        """Those of the sample's arrays, without reading them."""
        return ()


class Grouped(Samples):
    """Rows put together for a model whose batch size is fixed. The last group wraps around."""

    def __init__(self, rows: Samples, size: int) -> None:
        self._rows, self.size, self.augments = rows, size, rows.augments

    def __len__(self) -> int:
        return -(-len(self._rows) // self.size)

    def read(self, index: int, generator: np.random.Generator | None = None) -> Feed:
        members = np.arange(index * self.size, (index + 1) * self.size) % len(self._rows)
        return stack([self._rows.read(int(member), generator) for member in members])


class Rows(Samples):
    """Batches taken apart."""

    def __init__(self, batches: Samples) -> None:
        self._batches = batches
        sizes = [batches.shapes(index)[0][0] for index in range(len(batches))]
        self._starts = np.cumsum([0, *sizes])

    def __len__(self) -> int:
        return int(self._starts[-1])

    def read(self, index: int, generator: np.random.Generator | None = None) -> Feed:
        batch, row = locate(self._starts, index)
        return {name: a[row : row + 1].copy() for name, a in self._batches.read(batch).items()}

    def shapes(self, index: int) -> Shapes:
        batch, _ = locate(self._starts, index)
        return tuple((1, *shape[1:]) for shape in self._batches.shapes(batch))


def locate(starts: Array, index: int) -> tuple[int, int]:
    part = int(np.searchsorted(starts, index, side="right")) - 1
    return part, int(index - starts[part])


def stack(feeds: Sequence[Feed]) -> Feed:
    if len(feeds) == 1:
        return feeds[0]
    return {name: np.concatenate([feed[name] for feed in feeds]) for name in feeds[0]}


@dataclass(frozen=True, eq=False)
class Batch:
    """`members` are indices into the source. `labels` has one value a row, or `NO_LABEL`."""

    feed: Feed
    members: tuple[int, ...]
    labels: Array | None


@dataclass(frozen=True, eq=False)
class Dataset:
    """`labels`: (samples of the source, rows a sample).

    `kind` is real, generated (images) or noise. `class_folders` names the folders that the
    labels were guessed from, if they were.
    """

    source: Samples
    indices: Array
    description: str
    kind: str = "real"
    labels: Array | None = None
    class_folders: tuple[str, ...] = ()
    stackable: bool = False

    @staticmethod
    def of(source: Samples, description: str, labels: Array | None = None) -> "Dataset":
        if labels is not None:
            rows = -(-labels.size // len(source))
            if isinstance(source, Grouped):
                rows = source.size
            missing = len(source) * rows - labels.size
            labels = np.pad(labels.ravel(), (0, missing), constant_values=NO_LABEL)
            labels = labels.reshape(len(source), rows)
        return Dataset(source, np.arange(len(source)), description, labels=labels)

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, part: slice) -> "Dataset":
        return replace(self, indices=self.indices[part])

    def sample(self, position: int) -> Feed:
        return self.source.read(self.indices[position % len(self)])

    def is_uniform(self) -> bool:
        return len({self.source.shapes(index) for index in self.indices}) == 1

    def shuffled(self, *seed: int) -> "Dataset":
        return replace(self, indices=np.random.default_rng(seed).permutation(self.indices))

    def fingerprint(self) -> str:
        digest = hashlib.sha256(b"" if self.labels is None else self.labels.tobytes())
        for batch in self.batches(32):
            for array in batch.feed.values():
                digest.update(array.tobytes())
        return digest.hexdigest()

    def groups(self, size: int) -> list[tuple[int, ...]]:
        """The members of each batch: up to `size` samples of one shape."""
        size = size if self.stackable else 1
        groups: list[list[int]] = []
        filling: dict[Shapes, list[int]] = {}
        for index in self.indices.tolist():
            shapes = self.source.shapes(index)
            if shapes not in filling or len(filling[shapes]) == size:
                groups.append([])
                filling[shapes] = groups[-1]
            filling[shapes].append(index)
        return [tuple(group) for group in groups]

    def batches(self, size: int) -> Iterator[Batch]:
        return self.read(self.groups(size))

    def read(
        self, groups: Iterable[tuple[int, ...]], augmentation: Sequence[int] | None = None
    ) -> Iterator[Batch]:
        """Decodes ahead, in a thread. `augmentation` seeds the samples' variation."""

        def load(members: tuple[int, ...]) -> Batch:
            generator = augmentation and np.random.default_rng([*augmentation, *members])
            feed = stack([self.source.read(index, generator or None) for index in members])
            labels = None if self.labels is None else self.labels[list(members)].ravel()
            return Batch(feed, members, labels)

        with ThreadPoolExecutor(1) as pool:
            pending: deque[Future[Batch]] = deque()
            for members in groups:
                pending.append(pool.submit(load, members))
                if len(pending) > _BATCHES_AHEAD:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
