import contextlib
import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from pycocotools.coco import COCO
from pycocotools.cocoeval import COCOeval
from scipy.special import expit, logit

from onnx_musco import compress, evaluate
from onnx_musco.tasks.detect.boxes import Detections, overlaps, turned
from onnx_musco.tasks.detect.precision import mean_precision
from tests import graphs
from tests.graphs import normal, parse, planted, weight
from tests.tasks.models import judged

COUNT, SIDE, CLASSES = 12, 64, 3
CELLS = np.array([(x, y, s) for s in (8, 16, 32) for y, x in np.ndindex(SIDE // s, SIDE // s)])
IMAGES = {"image": normal(COUNT, 3, SIDE, SIDE)}


def scene():
    """Boxes of 16 pixels at every cell, and class scores that are high at two of them."""
    generator = np.random.default_rng(0)
    offsets = generator.uniform(0.2, 0.8, (COUNT, len(CELLS), 2))
    centres = (CELLS[:, :2] + offsets) * CELLS[:, 2:]
    scores = generator.uniform(1e-5, 5e-4, (COUNT, len(CELLS), CLASSES))
    for image in range(COUNT):
        scores[image, [9, 54], generator.integers(CLASSES, size=2)] = generator.uniform(0.6, 0.9, 2)
    return offsets, centres, np.full_like(centres, 16), scores


def layouts():
    """Each one's outputs, and what moves its boxes 4 pixels to the right."""
    offsets, centres, sizes, scores = scene()
    corners = np.dstack([centres - 8, centres + 8])
    best = scores.max(axis=2, keepdims=True)
    conditional = np.dstack([best, 0.99 * scores / best])
    with_background = np.dstack([1 - scores.sum(axis=2, keepdims=True), scores])
    top = np.dstack([corners, best, scores.argmax(axis=2)])[:, [9, 54, *range(8)]]

    def moved(width, columns, amount=4.0):
        change = np.zeros((len(CELLS), width))
        change[:, columns] = amount
        return change

    v8 = np.dstack([centres, sizes, scores])
    posed = np.dstack([v8, 30 * normal(COUNT, len(CELLS), 6)])
    raw = np.dstack([offsets, np.log(sizes / CELLS[:, 2:]), conditional])
    detr = {"logits": np.log(with_background[..., ::-1]) + 3, "boxes": v8[..., :4] / SIDE}
    return {
        "YOLOv8": ({"y": v8.swapaxes(1, 2)}, {"y": moved(7, [0]).T}),
        "keypoints": ({"y": posed.swapaxes(1, 2)}, {"y": moved(13, [0]).T}),
        "YOLOv5": ({"y": np.dstack([centres, sizes, conditional])}, {"y": moved(8, [0])}),
        "YOLOX": ({"y": raw}, {"y": moved(8, [0], 4 / CELLS[:, 2:])}),
        "six": ({"y": top}, {"y": moved(6, [0, 2])[:10]}),
        "UltraFace": (
            {"s": with_background, "b": corners / SIDE},
            {"b": moved(4, [0, 2], 4 / SIDE)},
        ),
        "DETR": (detr, {"boxes": moved(4, [0], 4 / SIDE)}),
        "sigmoid": ({**detr, "logits": logit(scores)}, {"boxes": moved(4, [0], 4 / SIDE)}),
    }


@pytest.mark.parametrize("layout", layouts())
def test_every_layout_gives_the_same_boxes(layout):
    """Moved by nearly a quarter of their width, boxes overlap by 0.61: a hit at 3 levels of 10."""
    arrays, change = layouts()[layout]
    task, score = judged(arrays, {name: 0.97 * each for name, each in change.items()}, IMAGES)
    assert (task["name"], score["metric"]) == ("detect", "map_to_original")
    assert score["value"]["value"] == pytest.approx(30)


def test_a_model_agrees_with_itself_however_many_boxes_it_finds():
    _, centres, sizes, scores = scene()
    crowded = (
        np.random.default_rng(1).uniform(0.3, 1, scores.shape)
        * np.linspace(0.9, 1, COUNT)[:, None, None]
    )
    _, score = judged(
        {"y": np.dstack([centres, sizes, crowded]).swapaxes(1, 2)[:3]},
        None,
        {"image": IMAGES["image"][:3]},
    )
    assert score["value"]["value"] == pytest.approx(100)


def test_scores_count_beside_boxes_in_pixels():
    arrays, _ = layouts()["YOLOv8"]
    change = np.zeros(arrays["y"].shape[1:])
    change[4:, 20:40] = 0.95
    _, score = judged(arrays, {"y": change}, IMAGES)
    assert score["output_error"] > 1 and score["drop"]["value"] > 50


@settings(max_examples=15)
@given(st.integers(0, 2**16))
def test_mean_precision_is_that_of_pycocotools(seed):
    generator, truth, found, entries = np.random.default_rng(seed), [], [], ([], [])
    for image in range(6):
        count = generator.integers(image == 0, 6)
        sized = generator.uniform(10, 60, (count, 4))
        classes, crowds = (
            generator.integers(3, size=count),
            generator.random(count) < 0.2 * image / 5,
        )
        noisy = np.abs(np.tile(sized, (3, 1)) + generator.normal(0, 3, (3 * count, 4)))
        sides = (sized, classes, crowds), (noisy, np.tile(classes, 3), np.zeros(3 * count, bool))
        for listed, own, (boxes, labels, crowd) in zip(entries, (truth, found), sides):
            scores = generator.random(len(boxes))
            own.append(
                (
                    Detections(
                        np.hstack([boxes[:, :2], boxes[:, :2] + boxes[:, 2:]]), scores, labels
                    ),
                    crowd,
                )
            )
            for box, score, label, is_crowd in zip(boxes.tolist(), scores, labels.tolist(), crowd):
                entry = {
                    "id": len(listed) + 1,
                    "image_id": image,
                    "category_id": label,
                    "bbox": box,
                }
                listed.append(entry | {"score": score, "iscrowd": int(is_crowd), "area": 99})
    with contextlib.redirect_stdout(io.StringIO()):
        coco = COCO()
        ids = [{"id": number} for number in range(6)]
        coco.dataset = {"info": {}, "images": ids, "categories": ids, "annotations": entries[0]}
        coco.createIndex()
        theirs = COCOeval(coco, coco.loadRes(entries[1]), "bbox")
        theirs.evaluate()
        theirs.accumulate()
        theirs.summarize()
    ours = mean_precision(truth, [boxes for boxes, _ in found])[0]
    assert ours == pytest.approx(100 * theirs.stats[0], abs=1e-3)


def other_outputs():
    rare, places = normal(COUNT, 80, 1) - 7, normal(COUNT, 80, 4, seed=1)
    rare[:, 3] += 9
    winning = normal(COUNT, 25, 6, 6)
    winning[:, 7] += 6
    return {
        "offsets and chances": {"loc": places, "conf": np.dstack([expit(-rare), expit(rare)])},
        "landmarks": {"points": 9 + normal(COUNT, 68, 2)},
        "a head with a clear winner": {
            "grid": winning * np.float32([1] * 24 + [1e-3])[:, None, None]
        },
    }


@pytest.mark.parametrize("kind", other_outputs())
def test_layouts_that_are_not_known_are_held_to_closeness_in_every_channel(kind):
    arrays = other_outputs()[kind]
    name, values = next(iter(arrays.items()))
    change = np.zeros(values.shape[1:])
    last = np.s_[-1] if values.ndim == 4 else np.s_[:, -1]
    change[last] = values[0][last].std()
    task, score = judged(arrays, {name: change}, IMAGES)
    assert not task["sure"] and score["output_error"] > 0.5


def test_five_best_chances_are_not_a_box():
    model = parse(
        """(float[n,3,8,8] x) => (float[n,5] best, int64[n,5] classes) {
            a = Flatten(x)
            b = MatMul(a, w)
            c = Softmax(b)
            best, classes = TopK(c, five)
        }""",
        w=weight(6, 192).T.copy(),
        five=np.int64([5]),
    )
    assert evaluate(model, normal(20, 3, 8, 8))["task"]["name"] == "classify"


def detector(ending="y = Concat<axis=1>(boxes, scores)", outputs="float[1,8,100] y"):
    """Its box branch is of low rank, and its class branch is not. Few scores are high."""
    grid = [[32 * x + 16, 32 * y + 16, 60, 60] for y, x in np.ndindex(10, 10)]
    return parse(
        f"""(float[1,3,10,10] x) => ({outputs}) {{
            a = Conv<pads=[1,1,1,1]>(x, stem)
            b = Relu(a)
            [box] c = Conv<pads=[1,1,1,1]>(b, box1)
            d = Relu(c)
            e = Conv(d, box2)
            f = Reshape(e, flat)
            boxes = Add(f, grid)
            [class] g = Conv<pads=[1,1,1,1]>(b, class1)
            h = Relu(g)
            i = Conv(h, class2, rare)
            j = Reshape(i, flat)
            scores = Sigmoid(j)
            {ending}
        }}""",
        stem=weight(32, 3, 3, 3),
        box1=planted(32, 32, 3, 3, rank=4) + 0.03 * weight(32, 32, 3, 3),
        box2=6 * weight(4, 32, 1, 1),
        class1=weight(32, 32, 3, 3, seed=1),
        class2=7
        * (weight(4, 32, 1, 1, seed=1) - weight(4, 32, 1, 1, seed=1).mean(1, keepdims=True)),
        rare=np.full(4, -6, "f"),
        flat=np.int64([1, 4, -1]),
        grid=np.float32(grid).T[None],
        most=np.int64([20]),
        overlap=np.float32([0.5]),
        least=np.float32([0.3]),
        place=np.int64(2),
        first=np.int64([0]),
        line=np.int64([-1]),
    )


def confident_kept(result, samples):
    before, after = (
        np.array([graphs.run(model, {"x": x[None]})[0][0, 4:] > 0.25 for x in samples])
        for model in (detector(), result)
    )
    assert before.sum() > 50
    return (before & after).sum() / (before | after).sum()


@pytest.mark.parametrize("task", ["auto", "other"])
def test_the_plain_command_keeps_a_detectors_detections(task):
    result, report = compress(
        detector(), normal(50, 3, 10, 10), method="tucker2", align=8, epochs=0, task=task
    )
    assert report.task.name == task.replace("auto", "detect")
    assert report.before.macs > 1.2 * report.after.macs
    assert confident_kept(result, normal(40, 3, 10, 10, seed=1)) > 0.85


NMS = """rows = Transpose<perm=[0,2,1]>(boxes)
best = ReduceMax<axes=[1]>(scores)
kept = NonMaxSuppression<center_point_box=1>(rows, best, most, overlap, least)
places = Gather<axis=1>(kept, place)
listed = Squeeze(rows, first)
found = Gather(listed, places)
all = Reshape(best, line)
confidence = Gather(all, places)"""


def test_boxes_out_of_nms_may_change_order_or_be_none():
    model, samples = detector(NMS, "float[k,4] found, float[k] confidence"), normal(40, 3, 10, 10)
    samples[::3] *= 0.01
    assert not len(graphs.run(model, {"x": samples[:1]})[0])
    report = compress(model, samples, plan=graphs.plan(box=("tucker2", 8, 8)), epochs=0).report
    assert report.after.score.metric == "map_to_original"
    assert report.after.score.value.value > 90 and report.after.score.output_error < 0.1
    assert [example.before.picture.size for example in report.examples] == [(400, 400)] * 3


def probiou(first, second):
    """Of two boxes as x, y, width, height and angle, by the formula of Llerena and others."""

    def moments(width, height, angle):
        cos, sin, w, h = np.cos(angle), np.sin(angle), width**2 / 12, height**2 / 12
        return np.array([w * cos**2 + h * sin**2, w * sin**2 + h * cos**2, (w - h) * cos * sin])

    (dx, dy), one, other = first[:2] - second[:2], moments(*first[2:]), moments(*second[2:])
    a, b, c = one + other
    spread = np.sqrt(np.prod([p * q - r**2 for p, q, r in (one, other)]))
    distance = (a * dy**2 + b * dx**2 - 2 * c * dx * dy) / (a * b - c**2) / 4
    return 1 - np.sqrt(1 - np.exp(-distance - np.log((a * b - c**2) / (4 * spread)) / 2))


def corners_of(boxes):
    return turned(
        np.hstack([boxes[:, :2] - boxes[:, 2:4] / 2, boxes[:, :2] + boxes[:, 2:4] / 2]), boxes[:, 4]
    )


def test_rotated_boxes_overlap_by_probiou():
    boxes = np.random.default_rng(0).uniform([0, 0, 4, 4, -1], [9, 9, 30, 30, 3], (2, 6, 5))
    wanted = [[probiou(first, second) for second in boxes[1]] for first in boxes[0]]
    np.testing.assert_allclose(overlaps(*map(corners_of, boxes)), wanted, atol=1e-6)


def rotated_scene():
    _, centres, sizes, scores = scene()
    angles = np.random.default_rng(2).uniform(-0.7, 2.3, (COUNT, len(CELLS), 1))
    return np.dstack([centres, sizes / [1, 4]]), scores, angles


@pytest.mark.parametrize("chosen", [False, True])
@pytest.mark.parametrize(("turn", "left"), [(np.pi, 100), (0.3, 30), (np.pi / 2, 0)])
def test_a_turn_of_rotated_boxes_shows(chosen, turn, left):
    """At 0.3 radians, boxes of 4 to 1 overlap by 0.65."""
    boxes, scores, angles = rotated_scene()
    best = [scores.max(axis=2), scores.argmax(axis=2)]
    rows = np.dstack([boxes, *best, angles])[:, [9, 54, *range(8)]]
    rows = rows if chosen else np.dstack([boxes, scores, angles])
    change = np.zeros(rows.shape[1:])
    change[:, -1] = turn
    order = (0, 1, 2) if chosen else (0, 2, 1)
    arrays, change = {"y": rows.transpose(order)}, {"y": change if chosen else change.T}
    task, score = judged(arrays, change, IMAGES)
    assert "rotated" in task["reason"] and score["value"]["value"] == pytest.approx(left)


def test_rotated_boxes_are_scored_on_their_four_corners(tmp_path):
    boxes, scores, angles = (each[0] for each in rotated_scene())
    model = parse(
        "(float[1,3,64,64] image) => (float[1,8,84] y) "
        "{ m = ReduceMean<keepdims=0>(image) z = Mul(m, zero) y = Add(z, rows) }",
        zero=np.float32(0),
        rows=np.hstack([boxes, scores, angles]).T[None].astype("f"),
    )
    for folder in ("images", "labels"):
        (tmp_path / folder).mkdir()

    def scored(turn):
        true = corners_of(np.hstack([boxes, angles + turn]))[[9, 54]] / SIDE
        for index in range(4):
            Image.new("RGB", (SIDE, SIDE), index).save(tmp_path / f"images/{index}.png")
            rows = np.column_stack([scores[[9, 54]].argmax(axis=1), true])
            np.savetxt(tmp_path / f"labels/{index}.txt", rows, "%g")
        score = evaluate([model], tmp_path / "images", preprocess="unit")["models"][0]
        return score["metric"], round(score["value"]["value"])

    assert [scored(0), scored(np.pi / 2)] == [("map", 100), ("map", 0)]
