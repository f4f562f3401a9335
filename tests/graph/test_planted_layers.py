"""Layers of exactly low rank, spelled in every way that ONNX allows, through every method."""

import numpy as np
import onnx
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from onnx import helper, numpy_helper

import onnx_musco
from onnx_musco.algebra.methods import DECOMPOSITIONS
from onnx_musco.graph.find import find_layers
from onnx_musco.graph.normalize import split_gemm_addends
from tests import graphs

OPSETS = st.sampled_from([7, 9, 11, 13, 17, 21, 23])
DTYPES = st.sampled_from([np.float32, np.float32, np.float16])
FITS = st.permutations(["data", "weights"])


def one_layer(draw, node, weights, shape, declared, opset, dtype):
    """The weight `w` is stored in one of the ways that exporters have."""
    nodes, weights = [node], {name: array.astype(dtype) for name, array in weights.items()}
    storage = draw(st.sampled_from(["initializer", "constant", "identity", "transpose", "input"]))
    if storage == "constant":
        nodes.insert(
            0,
            helper.make_node(
                "Constant", [], ["w"], value=numpy_helper.from_array(weights.pop("w"))
            ),
        )
    if storage in ("identity", "transpose"):
        weights["stored"] = weights.pop("w") if storage == "identity" else weights.pop("w").T
        nodes.insert(0, helper.make_node(storage.title(), ["stored"], ["w"]))
    element = helper.np_dtype_to_tensor_dtype(np.dtype(dtype))
    inputs = [helper.make_tensor_value_info("x", element, declared)]
    old = storage == "input" and opset < 9
    if storage == "input":
        inputs += [
            helper.make_tensor_value_info(name, element, w.shape) for name, w in weights.items()
        ]
    opsets = [helper.make_opsetid("", opset)]
    model = helper.make_model(
        helper.make_graph(
            nodes,
            "layer",
            inputs,
            [helper.make_tensor_value_info("y", element, [None] * len(shape))],
            [numpy_helper.from_array(array, name) for name, array in weights.items()],
        ),
        opset_imports=opsets,
        ir_version=3 if old else max(helper.find_min_ir_version_for(opsets), 4),
    )
    return model, lambda seed, shape=shape: {"x": graphs.normal(*shape, seed=seed).astype(dtype)}


@st.composite
def convolutions(draw):
    rank, groups, transposed = (
        draw(st.integers(1, 3)),
        draw(st.sampled_from([1, 1, 2])),
        draw(st.booleans()),
    )

    def each_axis(low, high, times=1):
        return draw(st.lists(st.integers(low, high), min_size=rank * times, max_size=rank * times))

    kernel, given = each_axis(1, 4), {"strides": each_axis(1, 3), "group": groups}
    padding = draw(st.sampled_from(["pads", "pads", "VALID", "SAME_UPPER", "SAME_LOWER"]))
    given |= {"pads": each_axis(0, 2, times=2)} if padding == "pads" else {"auto_pad": padding}
    if not padding.startswith("SAME"):
        given["dilations"] = each_axis(1, 2)
    if transposed and draw(st.booleans()):
        given["output_padding"] = [draw(st.integers(0, stride - 1)) for stride in given["strides"]]
    weights = {
        "w": np.concatenate([graphs.planted(10, 9, *kernel, seed=seed) for seed in range(groups)])
    }
    channels = (10 * groups, 9 * groups)[:: 1 if transposed else -1]
    bias = draw(st.sampled_from([[], [""], ["b"]]))
    if bias == ["b"]:
        weights["b"] = graphs.normal(channels[1])
    node = helper.make_node(
        "ConvTranspose" if transposed else "Conv", ["x", "w", *bias], ["y"], **given
    )
    shape = (2, channels[0], *each_axis(7, 9))
    declared = [
        draw(st.sampled_from([2, "n", -1])),
        channels[0],
        *([None] * rank if draw(st.booleans()) else shape[2:]),
    ]
    model, feed = one_layer(draw, node, weights, shape, declared, draw(OPSETS), draw(DTYPES))
    other = shape if declared[2] else (*shape[:2], *(size + 1 for size in shape[2:]))
    return model, feed, feed(99, other)


@st.composite
def products(draw):
    left, opset = draw(st.booleans()), draw(OPSETS)
    operands, weight, batch = ["w", "x"] if left else ["x", "w"], graphs.planted(12, 12), ()
    shape, weights, given = (12, 5) if left else (5, 12), {}, {}
    if gemm := draw(st.booleans()):
        given = {flag: draw(st.integers(0, 1)) for flag in ("transA", "transB")}
        given |= {name: draw(st.sampled_from([1.0, 0.5, -2.0])) for name in ("alpha", "beta")}
        addend = draw(
            st.sampled_from([None, (), (1,), shape[1:], (1, shape[1]), (shape[0], 1), shape])
        )
        if addend is not None or opset < 11:
            weights["c"], operands = graphs.normal(*(addend or ())), [*operands, "c"]
        shape = shape[::-1] if given["transB" if left else "transA"] else shape
    else:
        batch = draw(st.sampled_from([(), (3,), (2, 3)]))
    node = helper.make_node("Gemm" if gemm else "MatMul", operands, ["y"], **given)
    model, feed = one_layer(
        draw,
        node,
        {"w": weight, **weights},
        (*batch, *shape),
        (*batch, *shape),
        opset,
        draw(DTYPES),
    )
    return model, feed, feed(99)


def check(case, method, fits):
    """The layer is fitted in one way, and its chain is then cut further in the other."""
    model, feed, fresh = case
    try:
        graphs.run(model, fresh)
        graphs.run(model, feed(0))
    except Exception:
        assume(False)
    (found,) = find_layers(split_gemm_addends(graphs.network(model)))
    kernel = found.shape[2:]
    if np.prod(kernel) == 1:
        method = "svd"
    elif len(kernel) == 1:
        method = {"cp4": "cp3", "spatial": "svd"}.get(method, method)
    feeds, half = [feed(seed) for seed in range(4)], fresh["x"].dtype == np.float16
    compressed = model
    for rank, fit in zip((3, 2), fits):
        plan = graphs.plan(**{found.name: (method, *[rank] * (1 + (method == "tucker2")))})
        previous = compressed
        compressed, report = onnx_musco.compress(previous, feeds, plan=plan, fit=fit, epochs=0)
        assert graphs.ranks(report)[found.name][:2] == (method, rank)
        assert rank == 3 or graphs.operators(compressed) == graphs.operators(previous)
        assert graphs.output_error(compressed, model, fresh) < (
            1e-2 if half or "cp" in method else 1e-4
        )
    onnx.checker.check_model(compressed)
    assert (compressed.ir_version, compressed.opset_import) == (
        model.ir_version,
        model.opset_import,
    )
    assert (compressed.graph.input[0], compressed.graph.output) == (
        model.graph.input[0],
        model.graph.output,
    )
    assert {t.data_type for t in compressed.graph.initializer} == {
        model.graph.input[0].type.tensor_type.elem_type
    }
    assert report.layers[0].macs[1] == report.after.macs


@pytest.mark.parametrize("method", DECOMPOSITIONS)
@settings(max_examples=10)
@given(case=convolutions(), fits=FITS)
def test_convolutions_shrink_twice_and_stay_right(method, case, fits):
    check(case, method, fits)


@settings(max_examples=24)
@given(case=products(), fits=FITS)
def test_matrix_products_shrink_twice_and_stay_right(case, fits):
    check(case, "svd", fits)
