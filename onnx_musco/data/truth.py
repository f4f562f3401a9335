"""Labels that are not one class a sample, and how outputs are read to meet them."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from onnx_musco.arrays import Array, Shape
from onnx_musco.data.pixels import WHOLE, Placement


@dataclass(frozen=True, eq=False)
class Truth:
    """`load` gives a row's label for an output of some shape, or None if the row has none.

    `origin` says what the labels are and where they came from. `contents` gives arrays and plain
    values that change whenever a label does.
    """

    origin: str
    load: Callable[[int, Shape], Any]
    contents: Callable[[], Iterable[object]]


@dataclass(frozen=True)
class LabelNotes:
    """What a data.yaml says of its labels. `mapping` gives the class for a value in a mask."""

    keypoints: bool = False
    names: Mapping[int, str] = field(default_factory=dict)
    mapping: Mapping[int, int] = field(default_factory=dict)
    mask_folders: tuple[str, ...] = ()


@dataclass(frozen=True)
class ClassIds:
    """`used` are the ids that a set's boxes have. `names` names ids, as far as the files do.

    If they `are_indices`, as in YOLO text, they are meant to count the classes from 0.
    """

    names: Mapping[int, str]
    used: frozenset[int]
    are_indices: bool


@dataclass(frozen=True, eq=False)
class Boxes:
    """`corners` (k, 4) are x1, y1, x2, y2, as fractions of the picture, or of the model's input.

    `categories` (k,) are among the set's `ids`, and `crowd` (k,) marks regions of many objects.
    `frame` (4,) has the corners of the part that the picture covers. Where the labels are
    `rotated` (k, 8), those are their four corners, and `corners` enclose them.
    """

    corners: Array
    categories: Array
    crowd: Array
    frame: Array
    rotated: Array | None = None
    ids: ClassIds | None = None

    @staticmethod
    def of(rows: list[list[float]]) -> "Boxes":
        """On the upright picture, from rows of x1, y1, x2, y2, category and crowd."""
        table = np.array(rows, float).reshape(-1, 6)
        return Boxes(table[:, :4], table[:, 4].astype(np.int64), table[:, 5] != 0, WHOLE.frame)

    def placed(self, placement: Placement) -> "Boxes":
        """Moved from the picture to where the model sees them."""
        points = placement.to_input(self.corners.reshape(-1, 2, 2))
        points = np.clip(points, placement.frame[:2], placement.frame[2:])
        kept = np.all(points[:, 1] > points[:, 0], axis=1)
        corners = points[kept].reshape(-1, 4)
        boxes = Boxes(corners, self.categories[kept], self.crowd[kept], placement.frame)
        if self.rotated is None:
            return boxes
        points = placement.to_input(self.rotated[kept].reshape(-1, 4, 2))
        return replace(boxes, rotated=points.reshape(-1, 8))


@dataclass(frozen=True)
class Pooling:
    """How tokens' vectors become a text's: by each of `modes`, joined, and cut to `width`.

    The first `skipped` tokens are a prompt. The makers apply `later` steps, which are not known.
    """

    modes: tuple[str, ...] = ("mean",)
    skipped: int = 0
    width: int | None = None
    later: tuple[str, ...] = ()
