"""Samples read on demand, and batches of them."""

import hashlib
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
from PIL import Image

from onnx_musco.arrays import Array, Feed, Shape
from onnx_musco.data.model_notes import ModelNotes
from onnx_musco.data.truth import Pooling, Truth
from onnx_musco.errors import InputError

NO_LABEL = -1
FILLER = -1
_BATCHES_AHEAD = 2
Shapes = tuple[Shape, ...]


@dataclass(frozen=True)
class Shown:
    """A sample for people: its text or its file's name, and the RGB picture or the tokens that
    the model sees. The texts of a pair are on two lines."""

    name: str | None = None
    picture: Image.Image | None = None
    tokens: Sequence[str] = ()


class Samples(ABC):
    """A sample is one whole feed, as small as the model allows: `batch` rows."""

    augments = False
    batch = 1
    holds_infinity = False

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def read(self, index: int, generator: np.random.Generator | None = None) -> Feed:
        """With a generator, a source that `augments` varies the sample."""

    def shapes(self, index: int) -> Shapes:
        """Those of the sample's arrays, without reading them."""
        return ()

    def filled(self, index: int) -> int:
        """How many of the sample's rows are the user's. The rest fill up a fixed batch."""
        return self.batch

    def row_keys(self, index: int) -> list[bytes]:
        """A digest of each of the sample's rows, which its copies in other sets share."""
        feed = self.read(index)
        rows = (
            (array[row] if array.shape[:1] == (self.batch,) else array for array in feed.values())
            for row in range(self.filled(index))
        )
        return [hashlib.sha256(b"".join(a.tobytes() for a in row)).digest() for row in rows]

    def row_count(self) -> int:
        return sum(map(self.filled, range(len(self))))

    def row_numbers(self) -> Array:
        """(samples, batch): each row's place among the user's rows, or `FILLER`."""
        real = np.arange(self.batch) < np.array([[self.filled(i)] for i in range(len(self))])
        return np.where(real, np.cumsum(real).reshape(real.shape) - 1, FILLER)

    def unwrapped(self) -> "Samples":
        """The source that the rows come from."""
        return self

    def shown(self, index: int) -> Shown:
        """The sample's first row."""
        return Shown()

    def packed(self, members: Sequence[int]) -> "Samples":
        """A source that reads these as this one does, and needs no file."""
        return InMemory({member: self.read(member) for member in members}, len(self))


@dataclass(eq=False)
class InMemory(Samples):
    feeds: dict[int, Feed]
    length: int

    def __len__(self) -> int:
        return self.length

    def read(self, index: int, generator: np.random.Generator | None = None) -> Feed:
        return self.feeds[index]


class Grouped(Samples):
    """Rows put together for a model whose batch size is fixed. The last group wraps around."""

    def __init__(self, rows: Samples, size: int) -> None:
        self._rows, self.batch, self.augments = rows, size, rows.augments

    def __len__(self) -> int:
        return -(-len(self._rows) // self.batch)

    def read(self, index: int, generator: np.random.Generator | None = None) -> Feed:
        return stack([self._rows.read(row, generator) for row in self._rows_of(index)])

    def packed(self, members: Sequence[int]) -> Samples:
        rows = [row for member in members for row in self._rows_of(member)]
        return Grouped(self._rows.packed(rows), self.batch)

    def row_keys(self, index: int) -> list[bytes]:
        rows = self._rows_of(index)[: self.filled(index)]
        return [key for row in rows for key in self._rows.row_keys(row)]

    def _rows_of(self, index: int) -> list[int]:
        return [(index * self.batch + row) % len(self._rows) for row in range(self.batch)]

    def filled(self, index: int) -> int:
        return min(len(self._rows) - index * self.batch, self.batch)

    def unwrapped(self) -> Samples:
        return self._rows.unwrapped()

    def shown(self, index: int) -> Shown:
        return self._rows.shown(index * self.batch)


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

    def unwrapped(self) -> Samples:
        return self._batches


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

    def split(self, count: int) -> list["Batch"]:
        """Into at most so many parts, of whole samples."""
        total, count = len(self.members), min(count, len(self.members))
        if count == 1:
            return [self]

        def part(values: Any, index: int) -> Any:
            start, end = (total * i // count * len(values) // total for i in (index, index + 1))
            return values[start:end]

        return [
            Batch(
                {name: part(array, index) for name, array in self.feed.items()},
                part(self.members, index),
                None if self.labels is None else part(self.labels, index),
            )
            for index in range(count)
        ]


@dataclass(frozen=True, eq=False)
class Dataset:
    """`labels`: (samples of the source, rows a sample).

    `kind` is real, generated (images) or noise. `class_folders` names the folders that the
    labels were guessed from, if they were. `truth` has labels of any other kind.

    If the samples are pairs of texts, `apart` has each text as a sample of its own. `unit`
    consecutive samples belong together, as those two do.

    `notes` and `pooling` are what the model's makers state.
    """

    source: Samples
    indices: Array
    description: str
    kind: str = "real"
    labels: Array | None = None
    class_folders: tuple[str, ...] = ()
    stackable: bool = False
    truth: Truth | None = None
    apart: "Dataset | None" = None
    unit: int = 1
    notes: ModelNotes = field(default_factory=ModelNotes)
    pooling: Pooling = field(default_factory=Pooling)

    @staticmethod
    def of(source: Samples, description: str, labels: Array | None = None) -> "Dataset":
        if labels is not None:
            rows = max(-(-labels.size // len(source)), source.batch)
            missing = len(source) * rows - labels.size
            labels = np.pad(labels.ravel(), (0, missing), constant_values=NO_LABEL)
            labels = labels.reshape(len(source), rows)
        return Dataset(source, np.arange(len(source)), description, labels=labels)

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, part: slice) -> "Dataset":
        return replace(self, indices=self.indices[part])

    @property
    def rows_a_sample(self) -> int:
        """More than one where the model's batch size is fixed."""
        return self.source.batch

    def count(self) -> int:
        """Samples as the user counts them: a pair as one, and each row of a fixed batch."""
        return sum(map(self.source.filled, self.indices.tolist())) // self.unit

    def sample(self, position: int) -> Feed:
        return self.source.read(self.indices[position % len(self)])

    def truth_of(self, member: int, shape: Shape = ()) -> list[Any]:
        """For each row of that sample of the source. None if it has no label or is a filler."""
        rows = self._row_numbers[member].tolist()
        return [self.truth.load(r, shape) if self.truth and r != FILLER else None for r in rows]

    def labels_of(self, batch: Batch, rows: int, shape: Shape = ()) -> list[Any]:
        """The class or the `truth` for each of so many `rows` of an output of that `shape`."""
        if self.truth:
            labels = [label for member in batch.members for label in self.truth_of(member, shape)]
        else:
            labels = [None] * rows if batch.labels is None else batch.labels.tolist()
        if len(labels) != rows:
            raise InputError(f"there are {len(labels)} labels for {rows} outputs; give one a row")
        return labels

    @cached_property
    def _row_numbers(self) -> Array:
        return self.source.row_numbers()

    def is_uniform(self) -> bool:
        return len({self.source.shapes(index) for index in self.indices}) == 1

    def shuffled(self, *seed: int) -> "Dataset":
        units = np.random.default_rng(seed).permutation(-(-len(self) // self.unit))
        positions = (self.unit * units[:, None] + np.arange(self.unit)).ravel()
        return replace(self, indices=self.indices[positions[positions < len(self)]])

    def fingerprint(self) -> str:
        digest = hashlib.sha256(b"" if self.labels is None else self.labels.tobytes())
        for batch in self.batches(32):
            for array in batch.feed.values():
                digest.update(array.tobytes())
        return digest.hexdigest()

    def truth_fingerprint(self) -> str:
        """Of what scores depend on besides the `fingerprint`, whose form checkpoints have fixed."""
        digest = hashlib.sha256()
        shapes = (self.source.shapes(index) for index in self.indices)
        for part in chain(shapes, self.truth.contents() if self.truth else ()):
            digest.update(part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode())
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
