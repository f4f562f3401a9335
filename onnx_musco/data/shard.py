"""A worker's share of the batches."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from onnx_musco.data.dataset import Batch, Dataset


@dataclass(frozen=True, eq=False)
class Shard:
    """`groups` has each batch's members, by the batch's place among all.

    When it is sent to another process, it takes its samples along, without their labels.
    """

    data: Dataset
    groups: Mapping[int, tuple[int, ...]]

    def batches(self) -> Iterator[Batch]:
        return self.data.read(self.groups.values())

    def __reduce__(self) -> tuple[Any, ...]:
        members = [member for group in self.groups.values() for member in group]
        source = self.data.source.packed(members)
        return Shard, (Dataset(source, np.array(members), "a shard"), self.groups)


def deal(data: Dataset, groups: Sequence[tuple[int, ...]], count: int) -> list[Shard]:
    """Batches go to the shards in turn, so that any first part of them is spread evenly."""
    numbered = list(enumerate(groups))
    return [Shard(data, dict(numbered[start::count])) for start in range(min(count, len(groups)))]
