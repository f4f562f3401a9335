import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from onnx_musco.algebra.elimination import Reader, eliminate, made_up_for
from tests.graphs import normal


@settings(max_examples=25)
@given(st.integers(2, 9), st.integers(1, 3), st.integers(0, 3))
def test_the_damage_is_that_of_a_least_squares_refit(units, each, others):
    size = units * each + others
    rows, weight = normal(200, size) @ (np.eye(size) + 0.1 * normal(size, size)), normal(size, 5)
    covariance, owned = rows.T @ rows / 200, np.arange(units * each).reshape(each, -1).T + others
    order, damages = eliminate(
        [Reader(weight, np.linalg.inv(covariance).astype("f"), owned)], units
    )
    for gone in range(1, units):
        kept = np.setdiff1d(np.arange(size), owned[order[:gone]])
        best = np.linalg.lstsq(rows[:, kept], rows @ weight, rcond=None)[0]
        error = np.square(rows[:, kept] @ best - rows @ weight).sum() / 200
        assert damages[gone] == pytest.approx(error, rel=0.02)
        np.testing.assert_allclose(
            made_up_for(weight.T, covariance, kept)[:, kept], best.T, atol=2e-3
        )


def test_a_unit_that_repeats_another_goes_first_for_all_its_readers():
    rows = normal(500, 200)
    rows[:, 7] = rows[:, 3] + 1e-2 * normal(500)
    inverse, owned = np.linalg.inv(rows.T @ rows / 500).astype("f"), np.arange(200)[:, None]
    order, _ = eliminate([Reader(normal(200, 9, seed=s), inverse, owned) for s in (0, 1)], 200)
    assert {3, 7} & set(order[:3]) and sorted(order) == list(range(200))
