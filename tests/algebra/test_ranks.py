import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from onnx_musco.algebra.evbmf import evbmf_rank
from onnx_musco.algebra.knapsack import allocate
from onnx_musco.algebra.rank_rules import aligned, fixed_rate_ranks, weakened_ranks
from tests.graphs import normal


@pytest.mark.parametrize("scale", [1e-4, 1e-2, 1, 1e3])
@pytest.mark.parametrize(
    ("rows", "columns", "rank"), [(64, 576, 12), (100, 100, 5), (128, 300, 40)]
)
@pytest.mark.parametrize("noise", [0, 0.01, 1])
def test_evbmf_finds_planted_ranks_at_any_scale_and_orientation(scale, rows, columns, rank, noise):
    matrix = scale * (normal(rows, rank) @ normal(rank, columns) + noise * normal(rows, columns))
    assert evbmf_rank(matrix) == evbmf_rank(matrix.T) == rank


def test_evbmf_finds_nothing_in_noise_or_zeros():
    assert evbmf_rank(normal(64, 200)) == evbmf_rank(np.zeros((8, 9))) == 0


def test_weakening_moves_part_of_the_way_and_spares_small_ranks():
    weight = np.einsum("oa,abhw,bi->oihw", normal(64, 14), normal(14, 6, 3, 3), normal(6, 20))
    weight += 0.01 * normal(64, 20, 3, 3)
    assert weakened_ranks(weight, "tucker2", None, None, 0.8) == (20, 24)
    assert weakened_ranks(normal(64, 64, 3, 3), "tucker2", None, None, 0.8) == (64, 64)


def test_fixed_rate_for_cp_follows_the_formula():
    assert fixed_rate_ranks((128, 64, 3, 3), "cp3", None, 2) == (9 * 64 * 128 // (2 * 201),)
    assert fixed_rate_ranks((128, 64, 3, 3), "cp3", (183,), 2) == (91,)


def test_alignment_rounds_to_the_nearest_multiple_within_limits():
    assert aligned((3, 23, 25, 40), 16, (64, 64, 64, 40)) == (16, 16, 32, 40)


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.floats(0.3, 0.9))
def test_allocation_is_within_budget_and_near_exhaustive_search(seed, share):
    generator = np.random.default_rng(seed)
    costs = [np.arange(1, 8) * generator.uniform(1, 3) for _ in range(4)]
    damages = [generator.uniform(1, 9) * 0.7 ** np.arange(7) for _ in range(4)]
    budget = share * sum(cost[-1] for cost in costs)

    def total(table, picks):
        return sum(row[pick] for row, pick in zip(table, picks))

    every = itertools.product(range(7), repeat=4)
    best = min(total(damages, picks) for picks in every if total(costs, picks) <= budget)
    picks = allocate(costs, damages, budget)
    assert total(costs, picks) <= budget
    assert total(damages, picks) <= 1.1 * best


def test_allocation_takes_the_cheapest_where_nothing_fits():
    assert allocate(
        [np.array([5, 3]), np.array([2, 4, 9])], [np.array([0, 9]), np.array([9, 5, 0])], 1
    ) == [1, 0]
