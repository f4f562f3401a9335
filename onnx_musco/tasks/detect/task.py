"""Object detection: boxes with classes, scored by mAP."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from onnx_musco.arrays import Array
from onnx_musco.data.dataset import Shown
from onnx_musco.data.truth import Boxes
from onnx_musco.events import warn
from onnx_musco.graph.builder import END, Builder
from onnx_musco.runtime.timing import Interval
from onnx_musco.tasks.class_scores import absent
from onnx_musco.tasks.detect.boxes import Detections, best_candidates, overlaps, turned
from onnx_musco.tasks.detect.candidates import Candidates, find_candidates
from onnx_musco.tasks.detect.finals import Finals, find_finals
from onnx_musco.tasks.detect.numbering import numberings
from onnx_musco.tasks.detect.precision import Truth, mean_precision, rate_boxes
from onnx_musco.tasks.evidence import Evidence, image_input, image_size
from onnx_musco.tasks.intervals import complement, from_resamplings
from onnx_musco.tasks.nodes import NodeRunner, Term, channels_last, root
from onnx_musco.tasks.pictures import with_boxes
from onnx_musco.tasks.task import Allowance, Answer, Compared, Outputs, Rating, Task, Typical

CONFIDENT = 0.25
_MOST_CONFIDENT = 100
_FEWEST_CONFIDENT = 5
_BOX_WEIGHT = 2.3
# Classes that the samples lack show only in how unlikely they are, where something else is.
_UNLIKELY_WEIGHT = 0.2
# COCO's bounds of 32 and 96 pixels a side, as shares of its images of 640.
_AREAS = {"small": (0, 0.05**2), "medium": (0.05**2, 0.15**2), "large": (0.15**2, np.inf)}
# YOLOv8n lost next to no mAP at the next smaller size, but so much of the original's boxes.
_RESAMPLING = 15.0


class Detect(Task[Compared]):
    name, label_kind = "detect", "boxes"
    default_limit = Allowance(
        error=0.17, without_labels=10.0, surely={"map": 2.0}, rescaled=_RESAMPLING
    )
    ruin = Allowance(without_labels=40.0, surely={"map": 8.0}, rescaled=_RESAMPLING)
    lists_cells = True
    typical = Typical(0.08, 2, 9)

    def __init__(self, evidence: Evidence, layout: Candidates | Finals) -> None:
        self._layout, self.outputs = layout, layout.outputs
        self._names, self._index = evidence.class_names, evidence.data.notes.classes
        in_layout = layout.classes if isinstance(layout, Candidates) else 0
        self._class_count = in_layout or max(self._names, default=-1) + 1
        self.reason = f"{' and '.join(map(repr, layout.outputs))}: {layout.layout}"
        self._differentiable = set(evidence.ends) >= set(layout.outputs)
        if isinstance(layout, Candidates):
            self._decode = NodeRunner(layout.outputs, layout.decode)
            self.has_extras = not layout.whole
            self.viewed = layout.outputs if layout.whole else ()
            scores = [self._decode(each)[1] for each in evidence.samples(*layout.outputs)]
            self._norm = max(float(np.mean([each.sum() / len(each) for each in scores])), 1) ** -0.5

    @classmethod
    def recognize(cls, evidence: Evidence, forced: bool) -> "Detect | None":
        if not image_input(evidence.feeds[0]):
            return None
        layout = find_finals(evidence) or find_candidates(evidence)
        return cls(evidence, layout) if layout else None

    def view(self, g: Builder) -> list[Term]:
        """Each side's shift over the box's size, which is about what overlap it loses."""
        if not (isinstance(self._layout, Candidates) and self._differentiable):
            return []
        corners, scores = self._layout.decode(g)
        scores, least = g.Relu(scores), 4.0 if self._layout.box_format.in_pixels else 0.01
        sizes = g.MatMul(corners, np.tile(np.array([[-1, 0], [0, -1], [1, 0], [0, 1]], "f"), 2))
        presence = g.Mul(g.Sqrt(g.ReduceMax(scores, [2])), self._norm)
        unlikely = _UNLIKELY_WEIGHT / self._layout.classes**0.5
        terms = [
            Term(root(g, scores), g.constant(self._norm)),
            Term(corners, g.Div(g.Mul(presence, _BOX_WEIGHT), g.Add(g.Abs(sizes), least))),
            Term(g.Log(g.Add(scores, 1e-6)), g.Mul(presence, unlikely)),
        ]
        if angles := self._layout.angles:
            # A turn costs as much overlap as a shift of this share of the box, for each radian.
            width, height = (g.Add(g.Abs(g.sliced(sizes, 2, i, i + 1)), least) for i in (0, 1))
            share = g.Div(g.Abs(g.Sub(g.Div(width, height), g.Div(height, width))), 6**0.5)
            turns = g.sliced(channels_last(g, *angles), 2, -1, END)
            terms.append(Term(turns, g.Mul(g.Mul(presence, _BOX_WEIGHT), share)))
        return terms

    def against_original(self, rows: Sequence[Compared]) -> Rating | None:
        truth, _, found = _by_original(rows)
        if sum(len(boxes) for boxes, _ in truth) < _FEWEST_CONFIDENT:
            warn(
                "the original finds next to nothing in the scored samples, so only closeness is "
                "measured; give samples that hold its objects, and check the preprocessing"
            )
            return None
        value = from_resamplings(mean_precision(truth, found))
        return Rating("map_to_original", value, complement(value))

    def against_labels(self, rows: Sequence[Compared]) -> Rating | None:
        truth, before, after = _by_labels(self._numbered(rows))
        return rate_boxes(truth, before, after) if any((~c).any() for _, c in truth) else None

    def drops_by_size(self, rows: Sequence[Compared], metric: str) -> dict[str, Interval]:
        truth, *sides = _by_labels(self._numbered(rows)) if metric == "map" else _by_original(rows)
        if not any(len(boxes) for boxes, _ in truth):
            return {}
        drops = {
            size: np.subtract(*(mean_precision(truth, found, areas) for found in sides))
            for size, areas in _AREAS.items()
        }
        return {
            size: from_resamplings(drop) for size, drop in drops.items() if np.isfinite(drop[0])
        }

    def missing_classes(self, rows: Sequence[Compared]) -> list[str]:
        rows = self._numbered(rows)
        seen = [r.label.categories if r.label else _confident(r.before).classes for r in rows]
        return absent(np.concatenate(seen).tolist(), self._class_count, self._names)

    def harm(self, row: Compared) -> float:
        """The scores of confident boxes that the other model lacks."""
        old, new = _confident(row.before), _confident(row.after)
        same = (overlaps(old.corners, new.corners) > 0.5) & (old.classes[:, None] == new.classes)
        return float(old.scores[~same.any(axis=1)].sum() + new.scores[~same.any(axis=0)].sum())

    def answer(self, outputs: Outputs, sample: Shown) -> Answer:
        found = _confident(self.read(outputs)[0])
        names = (self._names.get(each, each) for each in found.classes.tolist())
        captions = (f"{name} {score:.2f}" for name, score in zip(names, found.scores))
        picture = with_boxes(sample.picture, zip(found.corners, found.classes, captions))
        return Answer(f"{len(found)} boxes above {CONFIDENT}", picture)

    def read(self, outputs: Outputs) -> list[Detections]:
        image, size, layout = image_input(outputs), image_size(outputs), self._layout
        assert image and size
        if isinstance(layout, Finals):
            found = layout.read(outputs, len(outputs[image[0]]))
        else:
            corners, scores = self._decode(outputs)
            if layout.angles:
                name, _, axis = layout.angles
                corners = np.stack([*map(turned, corners, outputs[name].take(-1, axis))])
            found = [best_candidates(c, s, layout.suppress) for c, s in zip(corners, scores)]
        if not layout.box_format.in_pixels:
            return found
        return [
            replace(e, corners=e.corners / np.resize(size[::-1], e.corners.shape[1])) for e in found
        ]

    def _numbered(self, rows: Sequence[Compared]) -> Sequence[Compared]:
        """With the model's classes in the labels, numbered so that the original agrees most."""
        if rows[0].before.corners.shape[1] > 4:
            rows = [row._replace(label=row.label and _rotated(row.label)) for row in rows]
        if not (known := [row for row in rows if row.label]):
            return rows
        if not (possible := numberings(known[0].label.ids, self._index, self._class_count)):
            warn(
                "the labels are not used, since they have classes that the model lacks; "
                "give those that belong to it with --val-labels"
            )
            return [row._replace(label=None) for row in rows]
        agreed: Counter[tuple[int, int]] = Counter()
        for before, _, label in known if possible[1:] else ():
            found = _confident(before)
            true, same = np.nonzero(overlaps(label.corners, found.corners) > 0.5)
            agreed.update(zip(label.categories[true].tolist(), found.classes[same].tolist()))
        best = max(possible, key=lambda numbering: sum(agreed[p] for p in numbering.items()))

        def renumbered(label: Boxes) -> Boxes:
            return replace(label, categories=np.array([best[i] for i in label.categories], int))

        return [row._replace(label=row.label and renumbered(row.label)) for row in rows]


def _rotated(label: Boxes) -> Boxes | None:
    if label.rotated is None and len(label.corners):
        warn(
            "the labels are not used, since the model's boxes are rotated; "
            "give YOLO text with four corners a row"
        )
        return None
    return replace(label, corners=np.zeros((0, 8)) if label.rotated is None else label.rotated)


def _by_original(rows: Sequence[Compared]) -> tuple[Truth, list[Detections], list[Detections]]:
    """The truth, and what is found before and after."""
    before = [_confident(row.before) for row in rows]
    # Where the truth had to be cut short, what comes after it is no mistake.
    after = [
        _sized(row.after)[: _MOST_CONFIDENT if len(boxes) == _MOST_CONFIDENT else None]
        for row, boxes in zip(rows, before)
    ]
    return [(boxes, np.zeros(len(boxes), bool)) for boxes in before], before, after


def _by_labels(rows: Sequence[Compared]) -> tuple[Truth, list[Detections], list[Detections]]:
    known = [(row, row.label) for row in rows if row.label]
    return (
        [(Detections(t.corners, np.ones(len(t.crowd)), t.categories), t.crowd) for _, t in known],
        [_within(row.before, true.frame) for row, true in known],
        [_within(row.after, true.frame) for row, true in known],
    )


def _sized(found: Detections) -> Detections:
    return found[np.asarray((found.bounds[:, 2:] > found.bounds[:, :2]).all(axis=1))]


def _confident(found: Detections) -> Detections:
    return _sized(found[found.scores > CONFIDENT])[:_MOST_CONFIDENT]


def _within(found: Detections, frame: Array) -> Detections:
    if found.corners.shape[1] > 4:
        return found
    return replace(found, corners=found.corners.clip(np.tile(frame[:2], 2), np.tile(frame[2:], 2)))
