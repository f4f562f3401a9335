import numpy as np
import onnx
import pytest
from numpy.lib import format as npy

import onnx_musco
from onnx_musco import InputError
from onnx_musco.data.labelling import with_labels
from onnx_musco.events import listening
from onnx_musco.inputs.model import LoadedModel
from onnx_musco.inputs.options import InputOptions
from onnx_musco.inputs.samples import open_samples
from tests import graphs
from tests.graphs import images, normal, small_cnn

X = images(6)
TEXT = graphs.parse(
    "(int64[n,t] ids, float[n,t] mask) => (float[n,t] y) { a = Cast<to=1>(ids)\ny = Mul(a, mask) }"
)


def opened(data, folder, model=None):
    return open_samples(
        LoadedModel.open(model or small_cnn(), InputOptions()), data, InputOptions(), folder
    )


def everything(dataset, name="x"):
    return np.concatenate([batch.feed[name] for batch in dataset.batches(4)])


class Reader:
    def __init__(self):
        self._feeds = iter([{"x": X[:4]}, {"x": X[4:]}])

    def get_next(self):
        return next(self._feeds, None)


def save_test_sets(folder):
    for index in range(3):
        (folder / f"test_data_set_{index}").mkdir()
        onnx.save_tensor(
            onnx.numpy_helper.from_array(X[2 * index : 2 * index + 2]),
            folder / f"test_data_set_{index}/input_0.pb",
        )


SAVERS = {
    "a.npy": lambda path: np.save(path, X),
    "float64.npy": lambda path: np.save(path, X.astype(">f8")),
    "fortran.npy": lambda path: np.save(path, np.asfortranarray(X)),
    "batches.npy": lambda path: np.save(path, X.reshape(2, 3, 3, 8, 8)),
    "named.npz": lambda path: np.savez_compressed(path, x=X, notes=np.arange(2)),
    "unnamed.npz": lambda path: np.savez(path, X),
    "one-file-each": lambda path: (
        path.mkdir() or [np.save(path / f"{i}.npy", x) for i, x in enumerate(X)]
    ),
    "test-sets": lambda path: path.mkdir() or save_test_sets(path),
}


@pytest.mark.parametrize("name", SAVERS)
def test_files_give_the_same_samples(name, tmp_path):
    SAVERS[name](tmp_path / name)
    dataset = opened(tmp_path / name, tmp_path)
    assert len(dataset) == 6
    np.testing.assert_array_equal(everything(dataset), X, strict=True)


@pytest.mark.parametrize(
    "make",
    [lambda: X, lambda: {"x": X}, lambda: list(X), lambda: ({"x": x[None]} for x in X), Reader],
)
def test_objects_give_the_same_samples(make, tmp_path):
    np.testing.assert_array_equal(everything(opened(make(), tmp_path)), X, strict=True)


def test_a_missing_batch_axis_is_added(tmp_path):
    np.testing.assert_array_equal(everything(opened(X[0], tmp_path)), X[:1])


def test_samples_of_different_lengths_are_batched_by_length(tmp_path):
    (tmp_path / "d").mkdir()
    for index, length in enumerate([3, 5, 3]):
        np.savez(
            tmp_path / "d" / f"{index}.npz",
            ids=np.ones((1, length), np.int32),
            mask=np.ones((1, length)),
        )
    batches = opened(tmp_path / "d", tmp_path, TEXT).batches(8)
    assert [batch.feed["ids"].shape for batch in batches] == [(2, 3), (1, 5)]


def test_a_first_axis_that_is_time_is_not_split_or_stacked(tmp_path):
    model = graphs.parse("(float[t,4] x) => (float[t,4] y) { y = Softmax<axis=0>(x) }")
    batches = opened(
        [{"x": normal(5, 4, seed=seed)} for seed in range(3)], tmp_path, model
    ).batches(8)
    assert [batch.feed["x"].shape for batch in batches] == [(5, 4)] * 3


@pytest.mark.parametrize(
    ("data", "model", "cause"),
    [
        (np.where(X > 2, np.nan, X), None, "NaN"),
        (1e300 * X.astype(float), None, "infinity"),
        ({"image": X, "depth": X}, None, r"\['image', 'depth'\].*\['x'\]"),
        (X.transpose(0, 2, 3, 1), None, r"6x8x8x3.*\?x3x8x8"),
        (X[:0], None, "empty"),
        ([], None, "no samples"),
        (X.astype(str), None, "takes numbers"),
        ({"x": X, "labels": np.arange(5)}, None, "give 6 class indices"),
        ({"ids": normal(2, 3), "mask": normal(2, 3)}, TEXT, "do not fit"),
        ({"ids": np.ones((2, 3)), "mask": normal(3, 3)}, TEXT, "same number"),
        (
            {"ids": np.ones((2, 3)), "mask": normal(2, 4)},
            TEXT,
            "does not run on ids of 1x3, mask of 1x4",
        ),
    ],
)
def test_data_that_does_not_fit_is_refused_with_what_was_found(data, model, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        opened(data, tmp_path, model)


class Tripwire:
    def __reduce__(self):
        return pytest.fail, ("the data was unpickled",)


@pytest.mark.parametrize(("name", "save"), [("a.npy", np.save), ("a.npz", np.savez)])
def test_pickles_are_never_loaded(name, save, tmp_path):
    save(tmp_path / name, np.array([Tripwire()]))
    with pytest.raises(InputError, match="pickled"):
        opened(tmp_path / name, tmp_path)


@pytest.mark.parametrize(("rows", "cause"), [(10**12, "limit"), (100, "shorter")])
def test_a_declared_size_is_checked_before_reading(rows, cause, tmp_path):
    with (tmp_path / "a.npy").open("wb") as file:
        npy.write_array_header_1_0(
            file, {"descr": "<f4", "fortran_order": False, "shape": (rows, 3, 8, 8)}
        )
    with pytest.raises(InputError, match=cause):
        opened(tmp_path / "a.npy", tmp_path)


def test_labels_in_arrays_give_top1():
    labels = graphs.run(small_cnn(), {"x": X})[0].argmax(axis=1)
    labels[:3] = (labels[:3] + 5) % 10
    for batch in ("n", 1, 4):
        assert (
            onnx_musco.evaluate(small_cnn(batch), {"x": X, "labels": labels})["models"][0]["top1"]
            == 50
        )


def warnings_of(data, folder, model=None):
    with listening(None) as warnings:
        opened(data, folder, model)
    return " ".join(warnings)


def test_an_unused_array_is_named(tmp_path):
    assert "'y'" in warnings_of({"x": X, "y": np.arange(6)}, tmp_path)


def test_samples_that_do_not_vary_get_a_warning(tmp_path):
    assert "all zeros" in warnings_of(0 * X, tmp_path)
    assert "the same constant sample" in warnings_of(0 * X + 3, tmp_path)
    assert warnings_of(np.concatenate([X, 0 * X[:2]]), tmp_path) == ""


def test_an_axis_may_have_length_zero(tmp_path):
    model = graphs.parse(
        "(float[n,t,2] x, float[n,p,2] past) => (float[n,s,2] y) { y = Concat<axis=1>(past, x) }"
    )
    np.savez(tmp_path / "a.npz", x=normal(5, 3, 2), past=np.zeros((5, 0, 2)))
    assert everything(opened(tmp_path / "a.npz", tmp_path, model), "past").shape == (5, 0, 2)
    options = InputOptions(input_shape={"past": (1, 0, 2)})
    noise = open_samples(LoadedModel.open(model, options), None, options, tmp_path)
    assert noise.sample(0)["past"].shape == (1, 0, 2)


def test_infinity_is_taken_where_the_outputs_stay_finite(tmp_path):
    model = graphs.parse(
        "(float[n,3] x, float[n,3] mask) => (float[n,3] y) { a = Add(x, mask)\ny = Softmax(a) }"
    )
    data = {"x": normal(6, 3), "mask": np.tile(np.float32([0, 0, -np.inf]), (6, 1))}
    np.testing.assert_array_equal(everything(opened(data, tmp_path, model), "mask"), data["mask"])
    data["mask"][4] = -np.inf
    with pytest.raises(InputError, match="'mask' holds infinity in sample 4"):
        opened(data, tmp_path, model)


@pytest.mark.parametrize(
    "data", [X, list(X), X[:, None], X.reshape(2, 3, 3, 8, 8), [X[:4], X[4:]], list(X[:, None])]
)
def test_a_fixed_batch_counts_each_sample_once_however_it_is_stored(data, tmp_path):
    dataset = opened(data, tmp_path, small_cnn(batch=4))
    real = dataset.source.row_numbers().ravel() >= 0
    np.testing.assert_array_equal(everything(dataset)[real], X)
    assert dataset.count() == 6 and dataset.description.startswith("6 samples")


@pytest.mark.parametrize(("axis", "batch"), [(0, 1), (1, 5)])
def test_a_fixed_first_axis_is_a_batch_only_if_rows_are_independent(axis, batch, tmp_path):
    model = graphs.parse(f"(float[5,4] x) => (float[5,4] y) {{ y = Softmax<axis={axis}>(x) }}")
    assert opened(normal(3, 5, 4), tmp_path, model).count() == 3 * batch


def test_figures_for_a_fixed_batch_are_those_of_one_sample():
    macs = 3 * 3 * 16 * 16 * 6 * 6
    model = graphs.parse(
        "(float[4,16,8,8] x) => (float[4,16,6,6] y) { [conv] y = Conv(x, w) }",
        w=graphs.weight(16, 16, 3, 3),
    )
    plan = graphs.plan(conv=("tucker2", 4, 4))
    report = onnx_musco.compress(model, normal(10, 16, 8, 8), plan=plan, epochs=0).report
    assert (report.before.macs, report.after.macs) == report.layers[0].macs
    assert (report.before.macs, report.deployment["batch"]) == (macs, 4)
    assert report.fitted_on.startswith("10 samples")


def test_arrays_hold_labels_of_every_kind(tmp_path):
    masks = np.arange(6 * 64).reshape(6, 8, 8) % 5 - 2
    np.savez(tmp_path / "masks.npz", x=X, labels=masks)
    data = opened(tmp_path / "masks.npz", tmp_path, small_cnn(batch=4))
    last, filler = with_labels(data, "masks", None).truth_of(1, (8, 8))[1:3]
    assert last.tolist() == np.maximum(masks[5], -1).tolist() and filler is None
    with pytest.raises(InputError, match="give 6 class indices"):
        with_labels(data, "classes", None)

    labelled = with_labels(opened({"x": X, "targets": 2 * X}, tmp_path), "images", None)
    np.testing.assert_array_equal(labelled.truth_of(3, (3, 8, 8))[0], 2 * X[3], strict=True)
    with pytest.raises(InputError, match="the model gives 8x8x3"):
        labelled.truth_of(3, (8, 8, 3))

    one_hot = opened({"x": X, "labels": np.eye(10)[2:8]}, tmp_path)
    assert with_labels(one_hot, "classes", None).labels.ravel().tolist() == [2, 3, 4, 5, 6, 7]


def test_each_file_may_hold_a_label_for_each_of_its_tokens(tmp_path):
    (tmp_path / "d").mkdir()
    for index, tags in enumerate([[-100, 2], [1, 0, 3]]):
        ones = np.ones(len(tags))
        np.savez(tmp_path / "d" / f"{index}.npz", ids=ones, mask=ones, labels=tags)
    labelled = with_labels(opened(tmp_path / "d", tmp_path, TEXT), "masks", None)
    assert [labelled.truth_of(i, (2 + i,))[0].tolist() for i in (0, 1)] == [[-1, 2], [1, 0, 3]]


@pytest.mark.parametrize("more", [{}, {"ids": np.arange(6)}])
def test_the_one_array_beside_the_labels_is_read_whatever_its_key(tmp_path, more):
    np.savez(tmp_path / "a.npz", images=X, labels=np.arange(6), **more)
    with listening(None) as warnings:
        data = opened(tmp_path / "a.npz", tmp_path)
    np.testing.assert_array_equal(data.sample(2)["x"], X[2:3])
    assert data.labels.ravel().tolist() == list(range(6)) and len(warnings) == len(more)


@pytest.mark.parametrize(("old", "new"), [(b"(6, 3", b"((6,3"), (b"(6, 3", b"(-6,3")])
def test_a_damaged_header_is_named(tmp_path, old, new):
    np.save(path := tmp_path / "a.npy", X)
    path.write_bytes(path.read_bytes().replace(old, new))
    with pytest.raises(InputError, match=r"a\.npy"):
        opened(path, tmp_path)


def test_a_model_with_a_damaged_name_is_refused(tmp_path):
    path = tmp_path / "model.onnx"
    path.write_bytes(small_cnn().SerializeToString().replace(b"conv1", b"\xffonv1"))
    with pytest.raises(InputError, match=r"model\.onnx has names that are not UTF-8"):
        opened(X, tmp_path, path)
