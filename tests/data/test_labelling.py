"""Boxes, masks and targets are checked against where the object lands in the model's input."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, ImageOps

from onnx_musco import InputError
from onnx_musco.data.labelling import with_labels
from onnx_musco.data.pixels import RESIZES
from onnx_musco.data.sources import same_data
from onnx_musco.events import listening
from tests import graphs
from tests.data.samples import fresh_folder, opened, opened_images, write

BLANK = np.zeros((20, 20), np.uint8)
BOX = "1 0.5 0.4 0.4 0.2"
CORNERS = [[0.3, 0.3, 0.7, 0.5]]


def painted(size, box, value=255):
    image = Image.new("L", size)
    image.paste(value, box)
    return image


def bounds(flags):
    rows, columns = np.nonzero(flags)
    return np.array([columns.min(), rows.min(), columns.max() + 1, rows.max() + 1])


def turned(orientation):
    exif = Image.Exif()
    exif[0x0112] = orientation
    return exif


def coco(name="a.png", size=(20, 20), **annotation):
    return {
        "images": [{"id": 7, "file_name": name, "width": size[0], "height": size[1]}],
        "annotations": [{"image_id": 7, "category_id": 90, "bbox": [6, 6, 8, 4]} | annotation],
        "categories": [{"id": 90, "name": "brush"}],
    }


def boxes(folder, path=None, **options):
    return with_labels(opened_images(folder, **options), "boxes", path)


@settings(max_examples=60)
@given(
    size=st.tuples(st.integers(48, 90), st.integers(48, 90)),
    margins=st.tuples(*[st.integers(0, 18)] * 4),
    orientation=st.integers(1, 8),
    resize=st.sampled_from(RESIZES),
    form=st.sampled_from(["box", "polygon", "pose", "coco", "coco before EXIF"]),
)
def test_a_box_lands_on_its_object(size, margins, orientation, resize, form):
    stored = (*margins[:2], size[0] - margins[2], size[1] - margins[3])
    with fresh_folder() as root:
        file = write(root / "images/a.png", painted(size, stored), exif=turned(orientation))
        with Image.open(file) as image:
            upright = ImageOps.exif_transpose(image)
        if form == "coco before EXIF" and upright.size != size:
            upright = painted(size, stored)
        left, top, right, bottom = upright.getbbox()
        x1, y1, x2, y2 = np.divide(upright.getbbox(), upright.size * 2)
        box = [(x1 + x2) / 2, (y1 + y2) / 2, x2 - x1, y2 - y1]
        rows = {"box": box, "polygon": [x1, y1, x2, y1, x1, y2], "pose": [*box, *[x1, y1, 2] * 2]}
        if form in rows:
            write(root / "labels/a.txt", " ".join(map(str, [90, *rows[form]])))
        else:
            bbox = [left, top, right - left, bottom - top]
            write(root / "images.json", coco(size=upright.size, bbox=bbox))
        data = opened_images(root / "images", (None, 1, 32, 40), resize=resize)
        (found,) = with_labels(data, "boxes", None).truth_of(0)
        pixels = data.sample(0)["x"][0, 0]
    np.testing.assert_allclose(found.corners[0] * (40, 32, 40, 32), bounds(pixels > 127), atol=1)
    np.testing.assert_allclose(found.frame * (40, 32, 40, 32), bounds(pixels != 114), atol=1e-6)
    assert found.categories.tolist() == [90]


@pytest.mark.parametrize(
    ("image", "label", "data"),
    [
        ("images/a.png", "labels/a.txt", "."),
        ("images/val/a.png", "labels/val/a.txt", "images/val"),
        ("valid/images/a.b.png", "valid/labels/a.b.txt", "valid"),
        ("val/a.png", "val-labels/a.txt", "val"),
        ("val/a.png", "val/a.txt", "val"),
        ("val/a.png", "val.json", "val"),
        ("val/a.png", "val/_annotations.coco.json", "val"),
        ("images/val2017/a.png", "annotations/instances_val2017.json", "images/val2017"),
    ],
)
def test_boxes_are_found_where_data_sets_keep_them(tmp_path, image, label, data):
    write(tmp_path / image, BLANK)
    dataset = opened_images(tmp_path / data)
    assert with_labels(dataset, "boxes", None) is dataset
    file = write(tmp_path / label, coco() if label.endswith("json") else BOX)
    origin = file if label.endswith("json") else file.parent
    for path in (None, origin):
        labelled = with_labels(dataset, "boxes", path)
        np.testing.assert_allclose(labelled.truth_of(0)[0].corners, CORNERS)
        assert labelled.description.endswith(f"boxes from {origin}")


def test_unlabelled_empty_and_filling_rows_are_told_apart(tmp_path):
    for name in "abc":
        write(tmp_path / f"images/{name}.png", np.zeros((20, 60), np.uint8))
    write(tmp_path / "labels/a.txt", f"{BOX}\n2 0.1 0.5 0.1 0.1\n")
    write(tmp_path / "labels/b.txt", "")
    labelled = boxes(tmp_path / "images", shape=(2, 3, 8, 8))
    rows = [*labelled.truth_of(0), *labelled.truth_of(1)]
    assert [row and row.categories.tolist() for row in rows] == [[1], [], [], None]
    file = write(tmp_path / "b.json", coco("b.png", (60, 20), bbox=[25, 5, 5, 5], iscrowd=1))
    labelled = boxes(tmp_path / "images", file, shape=(2, 3, 8, 8))
    assert [row and row.crowd.tolist() for row in labelled.truth_of(0)] == [None, [True]]
    assert labelled.truth_of(0)[1].ids.names == {90: "brush"}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (f"{BOX}\ncat 0.5 0.5 0.1 0.1", "a.txt, line 2, starts with 'cat'"),
        ("0 10 10 4 4", "line 1, has numbers outside 0 to 1"),
        ("0 0.5 0.5 nan 0.1", "line 1, is not a class and four"),
        (coco(bbox=[1, 2, 3]), "annotation 1, is not a box"),
        (coco(bbox=[0.1, 0.2, 0.3, 0.3]), "give them in pixels"),
        (coco(category_id=3), "category 3"),
        (coco("other.png"), "lists none of the images"),
        ({"a.png": []}, "COCO's format"),
    ],
)
def test_bad_boxes_are_refused(tmp_path, content, cause):
    write(tmp_path / "images/a.png", BLANK)
    file = write(tmp_path / ("labels/a.txt" if isinstance(content, str) else "a.json"), content)
    with pytest.raises(InputError, match=cause):
        boxes(tmp_path / "images", file.parent if isinstance(content, str) else file)


_ODD = st.sampled_from(
    [None, -1, 1.5, "7", "x", [], [[]], {}, [1, 2, 3, "x"], float("nan"), 10**400]
)


@settings(max_examples=80)
@given(
    st.sampled_from(["images", "annotations", "categories"]),
    st.data(),
    st.lists(st.sampled_from([*"\n,#", "0", "0.5", "0,25", "2", "-1", "x", "1e999"]), max_size=14),
)
def test_any_box_file_is_read_or_refused_in_one_line(part, data, cells):
    content = coco(iscrowd=0)
    content[part][0][data.draw(st.sampled_from(sorted(content[part][0])))] = data.draw(_ODD)
    with fresh_folder() as root:
        dataset = opened_images(write(root / "images/a.png", BLANK).parent)
        text = write(root / "labels/a.txt", " ".join(cells))
        for path in (text.parent, write(root / "a.json", content)):
            try:
                (found,) = with_labels(dataset, "boxes", path).truth_of(0)
            except InputError as error:
                assert str(path) in str(error) and "\n" not in str(error)
            else:
                assert np.all((found.corners >= 0) & (found.corners <= 1))


@pytest.mark.parametrize(
    "entries",
    [
        "train: images/train\nval: images/val",
        "path: ../datasets/gone\ntrain: [images/train]\nval: val.txt",
        "train: ../images/train\nval: ../images/val",
    ],
)
def test_a_data_yaml_gives_train_to_fit_and_val_to_score(tmp_path, entries):
    root = tmp_path / "set"
    write(root / "images/train/t.png", BLANK)
    write(root / "images/val/v.png", BLANK)
    write(root / "labels/val/v.txt", f"{BOX} 0.5 0.4 0.6 0.4")
    write(root / "val.txt", "./images/val/v.png\n")
    script = f"open({str(root / 'ran')!r}, 'w')"
    file = write(root / "data.yaml", f"{entries}\nkpt_shape: [2, 2]\ndownload: |\n  {script}\n")
    assert opened_images(file).source.shown(0).name == "t.png"
    np.testing.assert_allclose(boxes(file, split="val").truth_of(0)[0].corners, CORNERS)
    assert not same_data(file, file) and same_data(file, root / "images/train")
    assert not (root / "ran").exists()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("val: images", "no 'train' entry"),
        ("train: gone", "names 'gone'.*correct the path"),
        ("val: a\ntrain: !!python/name:os.getcwd", "line 2, is not plain YAML"),
    ],
)
def test_a_bad_data_yaml_is_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        opened_images(write(tmp_path / "data.yaml", text))


@pytest.mark.parametrize("resize", RESIZES)
@pytest.mark.parametrize(("value", "orientation"), [(255, 1), (3, 6), (3, 8)])
def test_a_mask_lands_on_its_object(tmp_path, resize, value, orientation):
    size, box = (64, 32), (24, 8, 40, 16)
    write(tmp_path / "images/a.png", painted(size, box), exif=turned(orientation))
    write(tmp_path / "masks/a_mask.png", painted(size, box, value))
    data = with_labels(opened_images(tmp_path, resize=resize), "masks", None)
    pixels = data.sample(0)["x"][0, 0]
    wanted = np.where(pixels == 114, -1, (pixels > 127) * (1 if value == 255 else value))
    assert len(data) == 1
    np.testing.assert_array_equal(data.truth_of(0, (32, 32))[0], wanted)
    np.testing.assert_array_equal(data.truth_of(0, (8, 8))[0], wanted[2::4, 2::4])


def test_255_is_ignored_if_any_mask_has_other_classes(tmp_path):
    for name, values in (("a", [[0, 255]]), ("b", [[2, 0]]), ("c", None)):
        write(tmp_path / f"JPEGImages/{name}.png", np.zeros((1, 2), np.uint8))
        if values:
            mask = Image.fromarray(np.array(values, np.uint8))
            mask.putpalette([(7 * index) % 256 for index in range(768)])
            write(tmp_path / f"SegmentationClass/{name}.png", mask)
    with listening(None) as warnings:
        labelled = with_labels(opened_images(tmp_path, resize="stretch"), "masks", None)
    assert [labelled.truth_of(i, (1, 2))[0].tolist() for i in (0, 1)] == [[[0, -1]], [[2, 0]]]
    assert labelled.truth_of(2, (1, 2)) == [None] and "no label for 1 of 3" in warnings[0]


@pytest.mark.parametrize(
    ("name", "mask", "cause"),
    [
        ("masks/a.png", Image.new("RGB", (20, 20), "red"), "in colour"),
        ("masks/a.png", Image.new("L", (20, 40)), "same proportions"),
        ("masks/a.jpg", Image.new("L", (20, 20), 3), "JPEG"),
        ("masks/a.png", "text", "cannot be read"),
        ("masks/b.png", BLANK, "no masks named like the images"),
        ("photos/drawn/a.png", BLANK, "taken for samples"),
    ],
)
def test_bad_masks_are_refused(tmp_path, name, mask, cause):
    write(tmp_path / "photos/a.png", BLANK)
    folder = write(tmp_path / name, mask).parent
    with pytest.raises(InputError, match=cause):
        with_labels(opened_images(tmp_path / "photos"), "masks", folder)


def test_class_folders_are_not_taken_for_masks(tmp_path):
    for name in ("face", "face_mask", "mask", "noisy", "clean"):
        write(tmp_path / name / "0.png", BLANK)
    assert len(opened_images(tmp_path)) == 5


@pytest.mark.parametrize("last", [False, True])
def test_a_target_is_cropped_and_scaled_as_its_input_is(tmp_path, last):
    sharp = np.random.default_rng(0).integers(0, 256, (16, 32, 3), np.uint8)
    write(tmp_path / "HR/0001.png", sharp)
    write(tmp_path / "LR/0001x2.png", sharp[::2, ::2])
    shape = (None, 8, 8, 3) if last else (None, 3, 8, 8)
    data = opened_images(tmp_path, shape, mean=[100], std=[50], bgr=True)
    wanted = ((sharp[:, 8:24, ::-1] - 100.0) / 50).astype(np.float32)
    wanted = wanted if last else wanted.transpose(2, 0, 1)
    (target,) = with_labels(data, "images", None).truth_of(0, wanted.shape)
    np.testing.assert_allclose(target, wanted, atol=1e-6, strict=True)


@pytest.mark.parametrize(
    ("file", "content", "wanted"),
    [
        ("preprocessor_config.json", {"size": 2, "do_reduce_labels": True}, [-1, 0, 6, -1]),
        ("preprocessor_config.json", {"size": 2, "reduce_labels": True}, [-1, 0, 6, -1]),
        ("data.yaml", "label_mapping: {0: ignore_label, 7: 0, 255: 3}", [-1, 1, 0, 3]),
    ],
)
def test_a_masks_values_are_mapped_as_stated(tmp_path, file, content, wanted):
    write(tmp_path / "images/a.png", BLANK[:2, :2] + 1)
    write(tmp_path / "drawn/a.png", np.array([[0, 1], [7, 255]], np.uint8))
    model = graphs.parse("(float[n,3,2,2] x) => (float[n,3,2,2] y) { y = Identity(x) }")
    data = write(tmp_path / "data.yaml", "val: images\nmasks_dir: drawn\n")
    write(tmp_path / file, data.read_text() + content if file == data.name else content)
    images = opened(write(tmp_path / "model.onnx", model), data, "val")
    assert with_labels(images, "masks", None).truth_of(0, (2, 2))[0].ravel().tolist() == wanted


@pytest.mark.parametrize("use", ["[{}]", "{{<<: [{}]}}"])
def test_yaml_that_unfolds_without_end_is_refused(tmp_path, use):
    lines = [f"a{i}: &a{i} " + use.format(", ".join([f"*a{i - 1}"] * 9)) for i in range(1, 12)]
    text = "\n".join(["a0: &a0 {x: 1}", *lines, "path: *a11", "train: images"])
    with pytest.raises(InputError, match=r"data\.yaml unfolds to above the limit of 1,000,000"):
        opened_images(write(tmp_path / "data.yaml", text))


@pytest.mark.parametrize(
    ("kind", "file", "contents"),
    [
        ("boxes", "labels/a.txt", [BOX, BOX.replace("1", "2")]),
        ("boxes", "images.json", [coco(), coco(iscrowd=1)]),
        ("masks", "masks/a.png", [BLANK + 1, BLANK + 2]),
        ("images", "targets/a.png", [BLANK + 1, BLANK + 2]),
    ],
)
def test_a_changed_label_changes_what_identifies_a_checkpoint(tmp_path, kind, file, contents):
    folder = write(tmp_path / "images/a.png", BLANK).parent

    def fingerprint(content):
        write(tmp_path / file, content)
        return with_labels(opened_images(folder), kind, None).truth_fingerprint()

    first, second, again = map(fingerprint, [*contents, contents[0]])
    assert first == again != second
