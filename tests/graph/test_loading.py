import os

import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper, numpy_helper

from onnx_musco import InputError
from onnx_musco.graph.load import load
from onnx_musco.runtime.providers import Device
from onnx_musco.runtime.session import Session
from tests.graphs import normal, parse, relative, run

WEIGHT, ADDEND, ROWS = normal(24, 24), normal(24), normal(3, 24)


def saved(folder, location="model.data"):
    """One external tensor is a weight, and the other a node's attribute."""
    model = parse(
        "(float[n,24] x) => (float[n,24] y) { p = MatMul(x, w)\ny = Add(p, c) }", w=WEIGHT
    )
    constant = helper.make_node("Constant", [], ["c"], value=numpy_helper.from_array(ADDEND, "c"))
    model.graph.node.insert(0, constant)
    (folder / location).parent.mkdir(parents=True, exist_ok=True)
    saving = {"location": location, "size_threshold": 0, "convert_attribute": True}
    onnx.save(model, folder / "model.onnx", save_as_external_data=True, **saving)
    return folder / "model.onnx", folder / location


def move_and_link(file, place):
    place.parent.mkdir(parents=True, exist_ok=True)
    file.rename(place)
    file.symlink_to(os.path.relpath(place, file.parent))
    return place


def hub_cache(root):
    files = saved(root / "models--a--b/snapshots/1/onnx")
    for file, blob in zip(files, ("aa", "bb")):
        move_and_link(file, root / "models--a--b/blobs" / blob)
    return files[0]


def hub_cache_with_a_shared_store(root):
    model = hub_cache(root)
    for blob in ("aa", "bb"):
        move_and_link(root / "models--a--b/blobs" / blob, root / "blobs" / blob / blob)
    (root / "blobs/.huggingface-shared-blobs").touch()
    return model


def hard_links(root):
    model, data = saved(root)
    os.link(data, root / "backup")
    return model


def a_link_to_the_model_alone(root):
    (root / "latest.onnx").symlink_to(saved(root / "run")[0])
    return root / "latest.onnx"


def a_linked_folder(root):
    saved(root / "run", "weights/all.bin")
    (root / "latest").symlink_to(root / "run")
    return root / "latest/model.onnx"


def a_link_within_the_folder(root):
    model, data = saved(root)
    move_and_link(data, root / "real.data")
    return model


@pytest.mark.parametrize(
    "layout",
    [
        hub_cache,
        hub_cache_with_a_shared_store,
        hard_links,
        a_link_to_the_model_alone,
        a_linked_folder,
        a_link_within_the_folder,
    ],
)
def test_linked_external_data_is_read(layout, tmp_path):
    source = load(layout(tmp_path))
    assert source.size > WEIGHT.nbytes
    for model in (source.network, source.runnable):
        assert (
            relative(Session(model, Device()).run({"x": ROWS})["y"], ROWS @ WEIGHT + ADDEND) < 1e-6
        )


@pytest.mark.parametrize("layout", [hub_cache, hub_cache_with_a_shared_store])
def test_a_link_may_not_lead_on_to_other_files(layout, tmp_path):
    model = layout(tmp_path)
    move_and_link(model.with_name("model.data").resolve(), tmp_path / "private/key")
    with pytest.raises(InputError, match="outside the folder"):
        load(model)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda data: data.unlink(), "missing"),
        (lambda data: (data.unlink(), data.symlink_to(data.name)), "missing"),
        (lambda data: data.write_bytes(data.read_bytes()[:-1]), "truncated"),
        (lambda data: data.write_text("version https://git-lfs.github.com/spec/v1"), "lfs pull"),
    ],
)
def test_unusable_external_data_gets_its_true_cause(spoil, cause, tmp_path):
    model, data = saved(tmp_path)
    spoil(data)
    with pytest.raises(InputError, match=cause):
        load(model)


def test_a_weight_that_does_not_fit_its_shape_is_damaged():
    model = parse("(float[n,24] x) => (float[n,24] y) { y = MatMul(x, w) }", w=WEIGHT)
    model.graph.initializer[0].dims[0] += 1
    with pytest.raises(InputError, match="damaged weights"):
        load(model)


def test_strings_that_are_not_utf_8_are_kept():
    model = parse("(int64[n] x) => (string[n] y) { y = Gather(words, x) }")
    model.graph.initializer.add(
        name="words", data_type=TensorProto.STRING, dims=[2], string_data=[b"a", b"\xff"]
    )
    assert load(model).network.to_proto().graph.initializer[0].string_data == [b"a", b"\xff"]


def test_attention_that_needs_a_declared_width_still_runs():
    model = parse(
        """(float[n,t,24] x, int64[3] s) => (float[n,t,24] y) {
            v = Reshape(x, s)
            a = Attention<q_num_heads=2, kv_num_heads=2>(x, x, v)
            y = MatMul(a, w)
        }""",
        23,
        w=WEIGHT,
    )
    model.graph.value_info.append(helper.make_tensor_value_info("v", 1, ["n", "t", 24]))
    feed = {"x": ROWS[None], "s": np.int64([1, 3, 24])}
    assert (
        relative(Session(load(model).network, Device()).run(feed)["y"], run(model, feed)[0]) < 1e-6
    )
