import numpy as np
import onnx
import pytest
from numpy.lib import format as npy

import onnx_musco
from onnx_musco import InputError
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
        ({"image": X}, None, r"\['image'\].*\['x'\]"),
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
