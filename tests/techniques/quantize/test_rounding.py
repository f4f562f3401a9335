import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from onnx import numpy_helper

from onnx_musco import compress
from onnx_musco.techniques.quantize import rounding, scheme
from onnx_musco.techniques.quantize.rounding import round_weight
from tests import graphs
from tests.graphs import images, normal, parse, small_cnn, weight


def quantized(model, data, **options):
    return compress(
        model, data, exclude="*", quantize="int8", max_drop=100, threads=1, **options
    ).model


def correlated(count, size, seed=0):
    mixing = np.geomspace(1, 0.01, size)[:, None] * normal(size, size)
    return (normal(count, size, seed=seed) @ mixing + 1).astype("f")


def nearest(values, levels):
    step = np.abs(values).reshape(len(values), -1).max(axis=1) / levels
    return (np.round(values.T / step) * step).T


@given(st.lists(st.integers(1, 6), min_size=2, max_size=4), st.sampled_from([64, 127]))
def test_rounded_weights_lie_on_the_grid_of_the_given_ones(shape, levels):
    given_weight, inputs = normal(*shape), correlated(3, shape[1])
    rounded = round_weight(given_weight, inputs.T @ inputs, levels)
    np.testing.assert_allclose(nearest(rounded, levels), rounded, atol=1e-5)
    peaks = (np.abs(each).reshape(shape[0], -1).max(axis=1) for each in (rounded, given_weight))
    np.testing.assert_allclose(*peaks, rtol=1e-5)


def test_independent_channels_are_rounded_to_the_nearest_level():
    given_weight = normal(5, 7, 3)
    rounded = round_weight(given_weight, np.diag(np.arange(1.0, 8)), 127)
    np.testing.assert_allclose(rounded, nearest(given_weight, 127), atol=1e-6)


def test_rounding_with_feedback_at_least_halves_the_error_on_correlated_inputs():
    given_weight, seen, fresh = normal(20, 48), correlated(500, 48), correlated(500, 48, seed=1)
    ours, plain = (
        np.linalg.norm(fresh @ (each - given_weight).T)
        for each in (round_weight(given_weight, seen.T @ seen, 127), nearest(given_weight, 127))
    )
    assert ours < 0.5 * plain


@pytest.mark.parametrize("layer", ["MatMul(x, w)", "Gemm(x, w)", "Gemm<transB=1>(x, w)"])
@pytest.mark.parametrize("levels", [64, 127])
def test_the_quantizer_stores_the_levels_that_were_chosen(layer, levels, monkeypatch):
    chosen = []
    monkeypatch.setattr(
        rounding, "round_weight", lambda *given: chosen.append(round_weight(*given)) or chosen[-1]
    )
    monkeypatch.setattr(scheme, "overflows", lambda _: levels == 64)
    model = parse(f"(float[n,24] x) => (float[n,24] y) {{ y = {layer} }}", w=weight(24, 24))
    result = quantized(model, correlated(60, 24), quantize_for="this-cpu")
    tensors = map(numpy_helper.to_array, result.graph.initializer)
    (stored,) = (tensor for tensor in tensors if tensor.shape == (24, 24))
    wanted = np.round(levels * chosen[0] / np.abs(chosen[0]).max(axis=1, keepdims=True))
    np.testing.assert_array_equal(stored.T, wanted)


def test_class_scores_are_not_cut_to_eight_bits():
    fresh = {"x": images(100, seed=9)}
    model = quantized(small_cnn(), images(60))
    assert len(np.unique(graphs.run(model, fresh)[0])) > 900
    assert 0 < graphs.output_error(model, small_cnn(), fresh) < 0.05


def test_large_boxes_do_not_swamp_the_scores_beside_them():
    model = parse(
        """(float[n,3,8,8] x) => (float[n,8,8,8] y) {
            a = Conv<pads=[1,1,1,1]>(x, w)
            b = Relu(a)
            boxes = Conv(b, large)
            scores = Conv(b, small)
            y = Concat<axis=1>(boxes, scores)
        }""",
        w=weight(16, 3, 3, 3),
        large=1000 * weight(4, 16, 1, 1),
        small=weight(4, 16, 1, 1, seed=1),
    )
    result, fresh = quantized(model, images(60)), {"x": images(20, seed=9)}
    got, wanted = (graphs.run(each, fresh)[0][:, 4:] for each in (result, model))
    assert 0 < graphs.relative(got, wanted) < 0.05
    assert [16, 4, 3, 3] in [tensor.dims for tensor in result.graph.initializer]
