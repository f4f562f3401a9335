import numpy as np
import pytest
import tensorly
from hypothesis import given, settings
from hypothesis import strategies as st
from tensorly.decomposition import parafac

from onnx_musco.algebra import als
from onnx_musco.algebra.chain import balance, compose
from onnx_musco.algebra.linalg import damped_inverse, damped_solve, multiply_axis
from onnx_musco.algebra.method import Hints
from onnx_musco.algebra.methods import DECOMPOSITIONS, METHODS
from tests import graphs
from tests.graphs import normal, planted, relative


def ranks_of(method, rank):
    return (rank,) * len(METHODS[method].max_ranks((9, 9, 3, 3)))


@pytest.mark.parametrize("method", DECOMPOSITIONS)
@settings(max_examples=15)
@given(
    st.integers(6, 24),
    st.integers(6, 24),
    st.lists(st.integers(2, 4), min_size=1, max_size=3),
    st.integers(1, 4),
)
def test_exactly_low_rank_weights_come_back(method, outputs, inputs, kernel, rank):
    weight = planted(outputs, inputs, *kernel, rank=rank)
    stages = METHODS[method].decompose(weight, ranks_of(method, rank))
    layout = METHODS[method].layout(weight.shape, ranks_of(method, rank))
    assert [stage.shape for stage in stages] == [stage.shape for stage in layout]
    assert relative(compose(stages), weight) < (1e-2 if "cp" in method else 1e-4)


@pytest.mark.parametrize("method", ["cp3", "cp4"])
@pytest.mark.parametrize(("channels", "rank"), [(64, 16), (64, 48), (16, 20)])
def test_cp_recovers_larger_planted_ranks(method, channels, rank):
    weight = planted(channels, channels, 3, 3, rank=rank)
    assert relative(compose(METHODS[method].decompose(weight, (rank,))), weight) < 1e-2


def test_cp_is_as_close_as_tensorly_without_terms_that_cancel():
    weight = normal(24, 24, 3, 3)
    cube = weight.reshape(24, 24, 9).astype(float)
    reference = tensorly.cp_to_tensor(
        parafac(cube, 30, n_iter_max=100, init="random", random_state=0)
    )
    stages = balance(METHODS["cp3"].decompose(weight, (30,)))
    assert relative(compose(stages), weight) < 1.02 * relative(reference, cube)
    assert np.sum(stages[-1] ** 2) < 2 * np.sum(weight**2)


def test_tucker_is_as_close_as_orthogonal_iteration_that_has_converged():
    weight, outer = normal(24, 16, 3, 3), np.eye(24)
    for _ in range(50):
        inner = np.linalg.svd(np.einsum("oihw,or->irhw", weight, outer).reshape(16, -1))[0][:, :7]
        outer = np.linalg.svd(np.einsum("oihw,ir->orhw", weight, inner).reshape(24, -1))[0][:, :10]
    reference = np.einsum("oihw,op,ij->pjhw", weight, outer @ outer.T, inner @ inner.T)
    ours = compose(METHODS["tucker2"].decompose(weight, (7, 10)))
    assert relative(ours, weight) < 1.01 * relative(reference, weight)


@given(st.lists(st.integers(1, 5), min_size=2, max_size=5), st.data())
def test_mode_products_match_einsum(shape, data):
    axis = data.draw(st.integers(0, len(shape) - 1))
    tensor, matrix, axes = normal(*shape), normal(shape[axis], 3, seed=1), range(len(shape))
    wanted = np.einsum(tensor, axes, matrix, [axis, 9], [9 if a == axis else a for a in axes])
    np.testing.assert_allclose(multiply_axis(tensor, matrix, axis), wanted, atol=1e-5)


def test_cp_terms_sum_to_the_packed_kernel():
    factors = [normal(6, size, seed=size) for size in (4, 2, 3, 5)]
    wanted = np.einsum("ri,rh,rw,ro->owhi", *factors).reshape(5, 6, 4)
    np.testing.assert_allclose(als.to_tensor(factors), wanted, atol=1e-5)


@pytest.mark.parametrize("shape", [(40, 12), (12, 40)])
def test_svd_is_the_truncated_svd(shape):
    left, values, right = np.linalg.svd(weight := normal(*shape))
    wanted = left[:, :5] * values[:5] @ right[:5]
    assert relative(compose(METHODS["svd"].decompose(weight, (5,))), wanted) < 1e-5


@pytest.mark.parametrize("method", DECOMPOSITIONS)
def test_estimated_errors_are_near_the_real_ones(method):
    weight, ranks = normal(32, 32, 3, 3), [ranks_of(method, rank) for rank in (8, 16, 28)]
    real = [np.sum((compose(METHODS[method].decompose(weight, r)) - weight) ** 2) for r in ranks]
    np.testing.assert_allclose(METHODS[method].errors(weight, ranks), real, rtol=0.15)


@pytest.mark.parametrize("method", DECOMPOSITIONS)
def test_recompression_finds_the_lower_rank_inside_a_chain(method):
    weight = planted(20, 20, 3, 3, rank=3)
    wide = METHODS[method].decompose(weight, ranks_of(method, 8))
    narrow = METHODS[method].decompose(compose(wide), ranks_of(method, 3), Hints(wide))
    assert len(narrow) == len(wide)
    assert relative(compose(narrow), weight) < 1e-2


def test_damped_inverse_matches_numpy_and_survives_a_singular_matrix():
    rows = normal(130, 400)
    gram = rows @ rows.T
    assert (
        relative(damped_inverse(gram, 0.1), np.linalg.inv(gram + 0.1 * np.diag(np.diag(gram))))
        < 1e-4
    )
    assert np.isfinite(damped_inverse(np.ones((60, 60), np.float32), 0.0)).all()


def test_damped_solve_matches_numpy_and_survives_a_singular_matrix():
    rows, right = (
        graphs.normal(60, 90) * np.float32(np.geomspace(1, 99, 60))[:, None],
        graphs.normal(60, 5),
    )
    gram = rows @ rows.T
    wanted = np.linalg.solve(gram + 0.1 * np.diag(np.diag(gram)), right)
    assert relative(damped_solve(gram, 0.1, right), wanted) < 1e-4
    assert np.isfinite(damped_solve(np.ones((60, 60), np.float32), 0.0, right)).all()
