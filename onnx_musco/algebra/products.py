"""Large matrix products, which a caller may hand to faster hardware than NumPy has."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from onnx_musco.arrays import Array

Multiplier = Callable[[Array, Array], Array]
_WORTH_HANDING_OVER = 2**25
_BLOCK_COLUMNS = 768

_multiplier: ContextVar[Multiplier] = ContextVar("multiplier", default=np.matmul)


@contextmanager
def multiplying_with(multiplier: Multiplier) -> Iterator[None]:
    """`multiplier` gets two float32 matrices."""
    token = _multiplier.set(multiplier)
    try:
        yield
    finally:
        _multiplier.reset(token)


def product(left: Array, right: Array) -> Array:
    large = left.size * right.shape[1] >= _WORTH_HANDING_OVER
    if large and left.dtype == right.dtype == np.float32:
        return _multiplier.get()(left, right)
    return left @ right


def add_outer_products(total: Array, rows: Array) -> None:
    """Add `rows.T @ rows` to the upper triangle. Below it, `total` is left incomplete."""
    edges = np.linspace(0, len(total), -(-len(total) // _BLOCK_COLUMNS) + 1).astype(int)
    spans = [slice(start, end) for start, end in itertools.pairwise(edges)]
    blocks = [(span, np.ascontiguousarray(rows[:, span])) for span in spans]
    for (down, left), (across, right) in itertools.combinations_with_replacement(blocks, 2):
        total[down, across] += product(left.T, right)
