"""Detections, and how candidates become them."""

from dataclasses import dataclass

import numpy as np

from onnx_musco.arrays import Array

LEAST_SCORE = 0.001
MOST_DETECTIONS = 300
_MOST_CANDIDATES = 10_000
_OVERLAP = 0.7


@dataclass(frozen=True, eq=False)
class Detections:
    """`corners`: (boxes, 4), as fractions of the model's input."""

    corners: Array
    scores: Array
    classes: Array

    def __getitem__(self, part: Array | slice) -> "Detections":
        return Detections(self.corners[part], self.scores[part], self.classes[part])

    def __len__(self) -> int:
        return len(self.scores)


def overlaps(first: Array, second: Array) -> Array:
    """Intersection over union, of each box in `first` with each in `second`."""
    starts = np.maximum(first[:, None, :2], second[:, :2])
    shared = (np.minimum(first[:, None, 2:], second[:, 2:]) - starts).clip(0).prod(axis=2)
    areas = [(each[:, 2:] - each[:, :2]).clip(0).prod(axis=1) for each in (first, second)]
    return np.asarray(shared / (areas[0][:, None] + areas[1] - shared + 1e-12))


def best_candidates(corners: Array, scores: Array, suppress: bool) -> Detections:
    """`scores`: (places, classes). With `suppress`, a box yields to a better one of its class."""
    places, classes = np.nonzero(scores > LEAST_SCORE)
    found = Detections(corners[places], scores[places, classes], classes)
    found = found[np.argsort(-found.scores, kind="stable")[:_MOST_CANDIDATES]]
    if not suppress:
        return found[:MOST_DETECTIONS]
    alive, kept = np.ones(len(found), bool), list[int]()
    while len(kept) < MOST_DETECTIONS and alive.any():
        kept.append(best := int(alive.argmax()))
        rivals = np.flatnonzero(alive & (found.classes == found.classes[best]))
        alive[rivals] = overlaps(found.corners[[best]], found.corners[rivals])[0] <= _OVERLAP
        alive[best] = False
    return found[np.array(kept, int)]


@dataclass(frozen=True)
class BoxFormat:
    """Corners or centre and size; in pixels or as fractions."""

    centred: bool
    in_pixels: bool

    @staticmethod
    def of(boxes: Array) -> "BoxFormat | None":
        """From (boxes, 4) values. None if they are neither, as offsets from anchors are."""
        boxes = boxes[boxes.any(axis=1)]
        if not len(boxes):
            return BoxFormat(False, True)
        if (usual := np.percentile(np.abs(boxes), 75)) < 0.05:
            return None
        in_pixels = bool(usual > 2)
        if np.mean(boxes[:, 2:] >= boxes[:, :2]) > 0.98 and np.mean(boxes[:, 2:] > 0) > 0.95:
            return BoxFormat(False, in_pixels)
        if np.mean(boxes[:, 2:] >= 0) > 0.98 and np.mean(boxes[:, :2] > 0) > 0.8:
            return BoxFormat(True, in_pixels)
        return None

    @property
    def to_corners(self) -> Array:
        """A matrix for rows of four."""
        halves = [[1, 0, 1, 0], [0, 1, 0, 1], [-0.5, 0, 0.5, 0], [0, -0.5, 0, 0.5]]
        return np.array(halves if self.centred else np.eye(4), np.float32)
