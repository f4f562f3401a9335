"""Detectors that choose their boxes inside the graph, by NMS or TopK."""

from dataclasses import dataclass, replace

import numpy as np

from onnx_musco.arrays import Array, as_array
from onnx_musco.tasks.detect.boxes import LEAST_SCORE, BoxFormat, Detections, are_angles, turned
from onnx_musco.tasks.evidence import Evidence, as_float
from onnx_musco.tasks.task import Outputs

# It reads the zeros that are put after the last column.
_NO_COLUMN = -1
# The box's first column, the score's, and the class's. Rows of 7 open with the image.
_ROW_LAYOUTS = ((0, 4, 5), (0, 5, 4), (1, 6, 5), (3, 2, 1), (2, 1, 0), (0, 4, _NO_COLUMN))


@dataclass(frozen=True)
class Finals:
    """The `outputs`, side by side, have a row for each box. `columns` are those of the box, the
    score, the class and any angle. The class is `_NO_COLUMN` if the model has only one."""

    layout: str
    outputs: tuple[str, ...]
    columns: tuple[int, ...]
    box_format: BoxFormat

    def read(self, outputs: Outputs, rows: int) -> list[Detections]:
        first, *others = (as_float(outputs[name]) for name in self.outputs)
        boxes = first.reshape(-1, first.shape[-1])
        table = np.column_stack([boxes, *map(np.ravel, others), np.zeros(len(boxes))])
        images = table[:, 0] if 0 not in self.columns else _images(first.shape[:-1])
        table = np.column_stack([images, table[:, self.columns]])
        table = table[table[:, 5] > LEAST_SCORE]
        table = table[np.argsort(-table[:, 5], kind="stable")]
        corners = table[:, 1:5] @ self.box_format.to_corners
        corners = turned(corners, table[:, 7]) if table.shape[1] > 7 else corners
        found = Detections(corners, table[:, 5], table[:, 6].astype(int))
        return [found[table[:, 0] == row] for row in range(rows)]


def find_finals(evidence: Evidence) -> Finals | None:
    arrays = [name for name in evidence.outputs if isinstance(evidence.values[name][0], np.ndarray)]
    selected = [name for name in arrays if name in evidence.selected]
    return _in_rows(evidence, arrays) or _apart(evidence, selected)


def _in_rows(evidence: Evidence, names: list[str]) -> Finals | None:
    stated_task = evidence.network.metadata("task")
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
            too_short = max(first + 3, score, category) >= shape[-1]
            if too_short or (category == _NO_COLUMN and shape[-1] > 5):
                continue
            box_format = BoxFormat.of(rows[:, first : first + 4])
            if not (box_format and is_score[score]):
                continue
            rotated = (first, shape[-1]) == (0, 7) and are_angles(rows[:, 6], stated_task)
            box_format = replace(box_format, centred=True) if rotated else box_format
            if category == _NO_COLUMN:
                # A classifier's five best probabilities would pass for centre, size and score.
                fits = name in evidence.selected and not box_format.centred
            else:
                several = rows[:, category].max(initial=0) > 1
                fits = whole[category] and (name in evidence.selected or several)
            if fits:
                columns = (*range(first, first + 4), score, category, *[6] * rotated)
                text = f"rows of {'rotated ' * rotated}box, score and class"
                return Finals(text, (name,), columns, box_format)
    return None


def _apart(evidence: Evidence, names: list[str]) -> Finals | None:
    for boxes in (n for n in names if evidence.is_real(n) and evidence.shape(n)[-1:] == (4,)):
        counts = [value.size // 4 for value in evidence.values[boxes]]
        scores, classes = [], []
        for name in names:
            if name == boxes or [value.size for value in evidence.values[name]] != counts:
                continue
            flat = as_array(list(evidence.values[name]))
            if not evidence.is_real(name) or (len(flat) and (flat == np.round(flat)).all()):
                classes.append(name)
            elif ((flat >= 0) & (flat <= 1)).all():
                scores.append(name)
        if scores and (box_format := BoxFormat.of(evidence.rows(boxes))):
            read = (boxes, scores[0], *classes[:1])
            return Finals("chosen boxes and scores, apart", read, tuple(range(6)), box_format)
    return None


def _images(shape: tuple[int, ...]) -> Array:
    """Each box's row in the batch."""
    return np.indices(shape)[0].ravel() if len(shape) > 1 else np.zeros(shape or 1)
