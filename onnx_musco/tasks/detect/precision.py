"""COCO's mAP 50-95, for resamplings of the images too."""

import contextlib
import io
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from pycocotools.coco import COCO
from pycocotools.cocoeval import COCOeval

from onnx_musco.arrays import Array
from onnx_musco.tasks.detect.boxes import Detections, overlaps
from onnx_musco.tasks.doubt import near_chance
from onnx_musco.tasks.intervals import from_resamplings, resamplings
from onnx_musco.tasks.task import Rating

Truth = Sequence[tuple[Detections, Array]]
"""Each image's boxes, and which of them are crowds."""
_RECALLS = np.linspace(0, 1, 101)


def rate_boxes(truth: Truth, before: Sequence[Detections], after: Sequence[Detections]) -> Rating:
    old, new = mean_precision(truth, before), mean_precision(truth, after)
    doubt = near_chance(old[0] < 1, f"{old[0]:.1f} mAP")
    return Rating("map", from_resamplings(new), from_resamplings(old - new), doubt=doubt)


def mean_precision(
    truth: Truth, found: Sequence[Detections], areas: tuple[float, float] = (-np.inf, np.inf)
) -> Array:
    """mAP in points, for each of `resamplings`. Only boxes within those `areas` count."""
    counts = resamplings(len(found))
    precisions = np.array([_of_class(matches, counts) for matches in _matches(truth, found, areas)])
    present = np.isfinite(precisions).sum(axis=0)
    return np.asarray(100 * np.nansum(precisions, axis=0) / np.where(present, present, np.nan))


def _matches(
    truth: Truth, found: Sequence[Detections], areas: tuple[float, float]
) -> list[list[Any]]:
    """For each class that is in the truth, pycocotools' matches in each image."""
    classes = sorted({int(c) for boxes, _ in truth for c in boxes.classes})

    def rotated_overlaps(image: int, category: int) -> Array:
        """In pycocotools' order. Detections are sorted by their scores already."""
        own, true = (e.corners[e.classes == category] for e in (found[image], truth[image][0]))
        return overlaps(own[: evaluator.params.maxDets[-1]], true)

    with contextlib.redirect_stdout(io.StringIO()):
        sides = truth, [(each, np.zeros(len(each), bool)) for each in found]
        evaluator = COCOeval(*(_as_coco(side, classes) for side in sides), "bbox")
        evaluator.params.areaRng = [list(areas)]
        if found and found[0].corners.shape[1] > 4:
            evaluator.computeIoU = rotated_overlaps
        evaluator.evaluate()
    by_class = defaultdict(list)
    for match in filter(None, evaluator.evalImgs):
        by_class[match["category_id"]].append(match)
    return list(by_class.values())


def _as_coco(images: Truth, classes: list[int]) -> COCO:
    entries: list[dict[str, Any]] = []
    for image, (boxes, crowds) in enumerate(images):
        starts, ends = np.hsplit(boxes.bounds, 2)
        sized = np.hstack([starts, ends - starts])
        columns = sized, boxes.scores, boxes.classes, crowds.astype(int)
        for row in zip(*(column.tolist() for column in columns)):
            entry = dict(zip(("bbox", "score", "category_id", "iscrowd"), row))
            area = row[0][2] * row[0][3]
            entries.append(entry | {"id": len(entries) + 1, "image_id": image, "area": area})
    coco = COCO()
    coco.dataset = {
        "images": [{"id": image} for image in range(len(images))],
        "categories": [{"id": category} for category in classes],
        "annotations": entries,
    }
    coco.createIndex()
    return coco


def _of_class(matches: list[Any], counts: Array) -> Array:
    """For each row of `counts`, which says how often each image counts. NaN without true boxes."""
    images = [match["image_id"] for match in matches]
    wanted = counts[:, images] @ np.array([np.sum(np.equal(m["gtIgnore"], 0)) for m in matches])
    order = np.argsort(-np.concatenate([match["dtScores"] for match in matches]), kind="stable")
    matched, ignored = (
        np.hstack([m[key] for m in matches])[:, order] > 0 for key in ("dtMatches", "dtIgnore")
    )
    weights = counts[:, np.repeat(images, [len(match["dtScores"]) for match in matches])[order]]
    # The curve rises only at a match, so the misses between need only be counted.
    is_match = matched.any(axis=0)
    seen, weights = weights.cumsum(axis=1)[:, None, is_match], weights[:, None, is_match]
    hits = (weights * (matched & ~ignored)[:, is_match]).cumsum(axis=2, dtype=float)
    precision = hits / np.maximum(seen - (weights * ignored[:, is_match]).cumsum(axis=2), 1)
    best_later = np.maximum.accumulate(precision[..., ::-1], axis=2)[..., ::-1]
    reached = np.searchsorted(_RECALLS, hits / np.maximum(wanted, 1)[:, None, None], side="right")
    areas = (best_later * np.diff(reached, axis=2, prepend=0)).sum(axis=2).mean(axis=1)
    return np.where(wanted > 0, areas / len(_RECALLS), np.nan)
