"""DETR with only its ResNet-50 backbone compressed, scored by COCO's mAP. Needs pycocotools.

`--val-labels` has one file of YOLO text for each image in `--val`.
"""

import contextlib
import io

import numpy as np
import onnxruntime
from harness import heading, parser_with, row
from PIL import Image
from pycocotools.coco import COCO
from pycocotools.cocoeval import COCOeval
from scipy.special import softmax

import onnx_musco
from onnx_musco.data.pixels import PRESETS
from onnx_musco.runtime.providers import Device

BACKBONE_CUT = 1.57
# DETR's classes are COCO's ids, which have gaps. YOLO counts the 80 that are used.
CATEGORIES = sorted(set(range(1, 91)) - {12, 26, 29, 30, 45, 66, 68, 69, 71, 83})


def in_pixels(box, size):
    """From a relative centre and size to COCO's corner and size."""
    x, y, width, height = box
    return (np.array([x - width / 2, y - height / 2, width, height]) * np.tile(size, 2)).tolist()


class MeanAveragePrecision:
    """In points, over overlaps from 0.5 to 0.95."""

    def __init__(self, images, labels):
        self.images, boxes = [], []
        for number, file in enumerate(sorted(images.glob("*.jpg"))):
            self.images.append(Image.open(file).convert("RGB"))
            listed = labels / f"{file.stem}.txt"
            for line in listed.read_text().splitlines() if listed.exists() else ():
                label, *box = map(float, line.split())
                box = in_pixels(box, self.images[-1].size)
                boxes.append(
                    {"id": len(boxes) + 1, "image_id": number, "iscrowd": 0}
                    | {"category_id": CATEGORIES[int(label)], "bbox": box, "area": box[2] * box[3]}
                )
        self.truth = {
            "info": {},
            "images": [{"id": number} for number in range(len(self.images))],
            "categories": [{"id": category} for category in CATEGORIES],
            "annotations": boxes,
        }

    def __call__(self, model):
        found = list(self.detections(model))
        with contextlib.redirect_stdout(io.StringIO()):
            truth = COCO()
            truth.dataset = self.truth
            truth.createIndex()
            evaluation = COCOeval(truth, truth.loadRes(found), "bbox")
            evaluation.evaluate()
            evaluation.accumulate()
            evaluation.summarize()
        return 100 * evaluation.stats[0]

    def detections(self, model):
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = Device().threads
        session = onnxruntime.InferenceSession(model.SerializeToString(), options)
        (source,), (mean, std) = session.get_inputs(), PRESETS["imagenet"]
        for number, image in enumerate(self.images):
            resized = image.resize(source.shape[:1:-1], Image.Resampling.BILINEAR)
            pixels = ((np.asarray(resized) / 255 - mean) / std).astype("f").transpose(2, 0, 1)
            logits, boxes = session.run(["logits", "pred_boxes"], {source.name: pixels[None]})
            for scores, box in zip(softmax(logits[0], axis=1)[:, :-1], boxes[0]):
                yield {
                    "image_id": number,
                    "category_id": int(scores.argmax()),
                    "bbox": in_pixels(box, image.size),
                    "score": float(scores.max()),
                }


def main():
    parser = parser_with(__doc__, "models", "photos", "val", "val-labels")
    parser.add_argument("--train-time", default="0")
    arguments = parser.parse_args()
    model = arguments.models / "detr.onnx"
    found = onnx_musco.inspect(model)
    share = sum(layer["macs_share"] for layer in found["layers"] if "backbone" in layer["name"])
    arguments.out.mkdir(parents=True, exist_ok=True)
    report = onnx_musco.compress(
        model,
        arguments.photos,
        output=arguments.out / "detr.onnx",
        metric=MeanAveragePrecision(arguments.val, arguments.val_labels),
        resize="stretch",
        include="*backbone*",
        target=f"macs={1 / (1 - share + share / BACKBONE_CUT):.4f}",
        train_time=arguments.train_time,
    ).report
    (arguments.out / "detr.json").write_text(report.to_json())
    before, after = np.sum([layer.macs for layer in report.layers if "backbone" in layer.name], 0)
    heading("Backbone MAC cut", "MAC cut", "Speed-up", "mAP before", "mAP after", "Minutes")
    scores = (totals.score.value.value for totals in (report.before, report.after))
    cut = report.before.macs / report.after.macs
    row(before / after, cut, report.speedup.value, *scores, report.seconds / 60)


if __name__ == "__main__":
    main()
