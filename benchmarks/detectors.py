"""Run and score public detectors with their own decoding and pycocotools, without the product."""

import contextlib
import io
from dataclasses import dataclass

import numpy as np
from PIL import Image
from pycocotools.coco import COCO
from pycocotools.cocoeval import COCOeval

from benchmarks.sessions import session


def corners(centres, sizes):
    return np.hstack([centres - sizes / 2, centres + sizes / 2])


def cells(side):
    return np.stack(np.meshgrid(range(side), range(side)), axis=-1).reshape(-1, 2)


def decode_yolov8(outputs):
    rows = outputs[0][0].T
    return corners(rows[:, :2], rows[:, 2:4]), rows[:, 4:]


def decode_yolox(outputs):
    rows, strides = outputs[0][0], (8, 16, 32)
    grid = np.vstack([cells(416 // stride) for stride in strides])
    scale = np.repeat(strides, [(416 // stride) ** 2 for stride in strides])[:, None]
    boxes = corners((rows[:, :2] + grid) * scale, np.exp(rows[:, 2:4]) * scale)
    return boxes, rows[:, 4:5] * rows[:, 5:]


def suppressed(boxes, scores, overlap):
    """Rows of corners, score and class."""
    found = []
    for category in np.flatnonzero(scores.max(axis=0) > 0.001):
        order = np.argsort(-scores[:, category])[: np.sum(scores[:, category] > 0.001)]
        for _ in range(100):
            if not len(order):
                break
            best, others = boxes[order[0]], boxes[order[1:]]
            found.append([*best, scores[order[0], category], category])
            sides = np.minimum(best[2:], others[:, 2:]) - np.maximum(best[:2], others[:, :2])
            shared = sides.clip(0).prod(axis=1)
            areas = np.prod(best[2:] - best[:2]) + (others[:, 2:] - others[:, :2]).prod(axis=1)
            order = order[1:][shared <= overlap * (areas - shared)]
    return np.array(sorted(found, key=lambda row: -row[4])[:300]).reshape(-1, 6)


@dataclass(frozen=True)
class Detector:
    """`place` is where a letterboxed picture lies, from 0 to 1."""

    decode: object
    size: tuple
    overlap: float
    place: float = 0.5
    pixels: object = staticmethod(lambda rgb: rgb / 255)

    def prepare(self, path):
        """The input, and the scale and shift from the picture to it."""
        image = Image.open(path).convert("RGB")
        inner = np.round(np.multiply(image.size, min(np.divide(self.size, image.size)))).astype(int)
        shift = ((self.size - inner) * self.place).astype(int)
        canvas = Image.new("RGB", self.size, (114, 114, 114))
        canvas.paste(image.resize(tuple(inner), Image.Resampling.BILINEAR), tuple(shift))
        values = self.pixels(np.asarray(canvas, np.float32)).transpose(2, 0, 1)[None]
        return np.ascontiguousarray(values, np.float32), inner / image.size, shift, image.size

    def detect(self, model, images):
        running, found = session(model), []
        for path in images:
            values, scale, shift, size = self.prepare(path)
            outputs = running.run(None, {running.get_inputs()[0].name: values})
            rows = suppressed(*self.decode(outputs), self.overlap)
            rows[:, :4] = ((rows[:, :4] - np.tile(shift, 2)) / np.tile(scale, 2)).clip(
                0, np.tile(size, 2)
            )
            found.append(rows)
        return found


def yolo_labels(images, folder):
    truth = []
    for path in images:
        file = folder / f"{path.stem}.txt"
        rows = np.array(file.read_text().split() if file.exists() else [], float).reshape(-1, 5)
        boxes = corners(rows[:, 1:3], rows[:, 3:]) * np.tile(Image.open(path).size, 2)
        truth.append(np.column_stack([boxes, np.ones(len(rows)), rows[:, 0]]))
    return truth


def mean_precision(truth, found):
    """mAP 50-95, in points."""

    def entries(images):
        rows = [(image, row) for image, rows in enumerate(images) for row in rows.tolist()]
        return [
            {"id": number, "image_id": image, "category_id": int(c), "iscrowd": 0, "score": score}
            | {"bbox": [x, y, right - x, bottom - y], "area": (right - x) * (bottom - y)}
            for number, (image, (x, y, right, bottom, score, c)) in enumerate(rows, start=1)
        ]

    with contextlib.redirect_stdout(io.StringIO()):
        coco = COCO()
        coco.dataset = {
            "info": {},
            "images": [{"id": image} for image in range(len(truth))],
            "categories": [{"id": category} for category in range(80)],
            "annotations": entries(truth),
        }
        coco.createIndex()
        evaluator = COCOeval(coco, coco.loadRes(entries(found)), "bbox")
        evaluator.evaluate()
        evaluator.accumulate()
        evaluator.summarize()
    return 100 * evaluator.stats[0]
