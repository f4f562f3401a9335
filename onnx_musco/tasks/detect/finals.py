"""Detectors that choose their boxes inside the graph, by NMS or TopK."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from onnx_musco.arrays import Array, as_array
from onnx_musco.tasks.detect.boxes import LEAST_SCORE, BoxFormat, Detections
from onnx_musco.tasks.evidence import Evidence, as_float
from onnx_musco.tasks.task import Outputs

# The box's first column, the score's, and the class's. Rows of 7 open with the image.
_ROW_LAYOUTS = ((0, 4, 5), (0, 5, 4), (1, 6, 5), (3, 2, 1), (2, 1, 0), (0, 4, None))


@dataclass(frozen=True)
class Finals:
    """`table` gives all of a batch's boxes as rows of image, box, score and class."""

    layout: str
    outputs: tuple[str, ...]
    table: Callable[[Outputs], Array]
    box_format: BoxFormat

    def read(self, outputs: Outputs, rows: int) -> list[Detections]:
        table = self.table(outputs)
        table = table[table[:, 5] > LEAST_SCORE]
        table = table[np.argsort(-table[:, 5], kind="stable")]
        corners = table[:, 1:5] @ self.box_format.to_corners
        found = Detections(corners, table[:, 5], table[:, 6].astype(int))
        return [found[table[:, 0] == row] for row in range(rows)]


def find_finals(evidence: Evidence) -> Finals | None:
    arrays = [name for name in evidence.outputs if isinstance(evidence.values[name][0], np.ndarray)]
    return _in_rows(evidence, arrays) or _apart(
        evidence, [n for n in arrays if n in evidence.selected]
    )


def _in_rows(evidence: Evidence, names: list[str]) -> Finals | None:
    for name in filter(evidence.is_real, names):
        shape = evidence.shape(name)
        if len(shape) < 2 or shape[-1] < 5 or not evidence.is_fixed(name, -1):
            continue
        rows = evidence.rows(name)
        rows = rows[rows.any(axis=1)]
        whole = (rows == np.round(rows)).all(axis=0)
        is_score = (rows.min(axis=0, initial=0) >= 0) & (rows.max(axis=0, initial=0) <= 1)
        is_score &= ~whole | (not len(rows))
        for first, score, category in _ROW_LAYOUTS:
            too_short = max(first + 3, score, category or 0) >= shape[-1]
            if too_short or (category is None and shape[-1] > 5):
                continue
            selected = name in evidence.selected
            counted = (
                selected
                if category is None
                else whole[category] and (selected or rows[:, category].max(initial=0) > 1)
            )
            box_format = BoxFormat.of(rows[:, first : first + 4])
            # A classifier's five best probabilities would pass for a centre, a size and a score.
            if (
                is_score[score]
                and counted
                and box_format
                and not (category is None and box_format.centred)
            ):
                return _rows_layout(name, [*range(first, first + 4), score], category, box_format)
    return None


def _rows_layout(
    name: str, columns: list[int], category: int | None, box_format: BoxFormat
) -> Finals:
    def table(outputs: Outputs) -> Array:
        values = as_float(outputs[name])
        rows = values.reshape(-1, values.shape[-1])
        images = rows[:, 0] if 0 not in (*columns, category) else _images(values.shape[:-1])
        classes = np.zeros(len(rows)) if category is None else rows[:, category]
        return np.column_stack([images, rows[:, columns], classes])

    return Finals("rows of box, score and class", (name,), table, box_format)


def _apart(evidence: Evidence, names: list[str]) -> Finals | None:
    def flat(name: str) -> Array:
        return np.concatenate([as_array(value).ravel() for value in evidence.values[name]])

    for boxes in (n for n in names if evidence.is_real(n) and evidence.shape(n)[-1:] == (4,)):
        counts = [value.size // 4 for value in evidence.values[boxes]]
        beside = {
            n: flat(n)
            for n in names
            if n != boxes and [v.size for v in evidence.values[n]] == counts
        }
        whole = [
            n
            for n, v in beside.items()
            if not evidence.is_real(n) or (len(v) and (v == np.round(v)).all())
        ]
        scores = [n for n, v in beside.items() if n not in whole and ((v >= 0) & (v <= 1)).all()]
        if scores and (box_format := BoxFormat.of(evidence.rows(boxes))):
            return _apart_layout((boxes, scores[0], *whole[:1]), box_format)
    return None


def _apart_layout(names: tuple[str, ...], box_format: BoxFormat) -> Finals:
    def table(outputs: Outputs) -> Array:
        boxes, scores, *classes = (as_float(outputs[name]) for name in names)
        categories = classes[0].ravel() if classes else np.zeros(scores.size)
        return np.column_stack(
            [_images(boxes.shape[:-1]), boxes.reshape(-1, 4), scores.ravel(), categories]
        )

    return Finals("chosen boxes and scores, apart", names, table, box_format)


def _images(shape: tuple[int, ...]) -> Array:
    """Each box's row in the batch."""
    return np.indices(shape)[0].ravel() if len(shape) > 1 else np.zeros(shape or 1)
