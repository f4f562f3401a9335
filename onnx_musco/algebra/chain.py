"""Chains of stages, and their algebra.

A stage is a convolution weight, `(out, in, *kernel)`, or `(channels, 1, *kernel)` if it is
depthwise. Each kernel axis belongs to one stage, and earlier stages have the earlier axes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy.fft
import scipy.linalg

from onnx_musco.algebra.linalg import TINY
from onnx_musco.algebra.products import product
from onnx_musco.arrays import Array, Shape

Ranks = tuple[int, ...]
Stages = Sequence[Array]


@dataclass(frozen=True, order=True)
class Choice:
    """How to factorize one layer. The ranks count the channels of one group."""

    method: str
    ranks: Ranks


@dataclass(frozen=True, eq=False)
class Chain:
    """A layer's factors. A grouped layer's stages hold its groups one after another."""

    choice: Choice
    stages: tuple[Array, ...]
    bias: Array | None
    groups: int = 1

    def group(self, index: int) -> list[Array]:
        return [np.split(stage, self.groups)[index] for stage in self.stages]

    def weight(self) -> Array:
        """The dense weight that does the same: (out, in / groups, *kernel)."""
        return np.concatenate([compose(self.group(index)) for index in range(self.groups)])


def pack(weight: Array) -> Array:
    """(out, in, *kernel) as (out, taps, in), with the kernel's axes reversed.

    In this order, composing stages needs no transposes.
    """
    reversed_axes = weight.transpose(0, *range(weight.ndim - 1, 0, -1))
    return np.ascontiguousarray(reversed_axes).reshape(len(weight), -1, weight.shape[1])


def unpack(packed: Array, shape: Shape) -> Array:
    reversed_axes = packed.reshape(shape[0], *shape[:0:-1])
    return np.ascontiguousarray(reversed_axes.transpose(0, *range(len(shape) - 1, 0, -1)))


def is_depthwise(packed: Array, incoming_channels: int) -> bool:
    return bool(packed.shape[2] != incoming_channels)


def partial_products(packed: Stages) -> list[Array]:
    """For each packed stage, the matrix from an input patch to that stage's output."""
    products = [packed[0].reshape(len(packed[0]), -1)]
    for stage in packed[1:]:
        below = products[-1]
        if is_depthwise(stage, len(below)):
            above = stage * below[:, None, :]
        else:
            above = product(stage.reshape(-1, len(below)), below)
        products.append(above.reshape(len(stage), -1))
    return products


def grams(packed: Stages) -> list[Array]:
    """The Gram matrix of each partial product, without forming the products."""
    first = packed[0].reshape(len(packed[0]), -1)
    found = [first @ first.T]
    for stage in packed[1:]:
        rows = stage.reshape(len(stage), -1)
        if is_depthwise(stage, len(found[-1])):
            found.append(found[-1] * (rows @ rows.T))
        else:
            mixed = stage.reshape(-1, stage.shape[2]) @ found[-1]
            found.append(mixed.reshape(rows.shape) @ rows.T)
    return found


def compose(stages: Stages) -> Array:
    kernel = np.broadcast_shapes(*(stage.shape[2:] for stage in stages))
    packed = partial_products([pack(stage) for stage in stages])[-1]
    return unpack(packed, (len(stages[-1]), stages[0].shape[1], *kernel))


def mix_inner_channels(stages: Stages) -> list[Array]:
    """The same product, with the inner channels in the basis that rounding harms least.

    An SVD leaves most of the signal in a few channels, so their rounding errors count in full. Here
    each singular value is shared equally between the two sides, and then a cosine transform spreads
    it over all channels. The stages must be whitened. CP's channels cannot be mixed.
    """
    packed = [pack(stage).astype(float) for stage in stages]
    if any(is_depthwise(stage, len(below)) for below, stage in pairwise(packed)):
        return list(stages)
    for index in range(len(packed) - 1):
        below = _ridged(grams(packed[: index + 1])[-1])
        above = _ridged(grams([stage.T for stage in packed[:index:-1]])[-1])
        squares, vectors = scipy.linalg.eigh(above, below, type=2)
        scaled = (vectors * np.abs(squares) ** 0.25).T
        mixing = scipy.fft.idct(scaled[::-1], axis=0, norm="ortho")
        packed[index] = np.tensordot(mixing, packed[index], 1)
        packed[index + 1] = packed[index + 1] @ np.linalg.inv(mixing)
    return [unpack(new, old.shape).astype(old.dtype) for new, old in zip(packed, stages)]


def _ridged(gram: Array) -> Array:
    return gram + (1e-6 * np.mean(np.diag(gram)) + TINY) * np.eye(len(gram))


def balance(stages: Stages) -> list[Array]:
    """Give each inner filter unit norm, and move all scale into the last stage.

    On whitened stages, every inner channel then has about the same range, which is what
    float16 and per-tensor quantization need.
    """
    balanced = list(stages)
    for index in range(len(stages) - 1):
        stage, following = balanced[index : index + 2]
        norms = np.linalg.norm(stage.reshape(len(stage), -1), axis=1)
        norms = np.where(norms > 1e-12, norms, 1).reshape(-1, *[1] * (stage.ndim - 1))
        balanced[index] = stage / norms
        depthwise = following.shape[1] != len(stage)
        balanced[index + 1] = following * (norms if depthwise else norms.swapaxes(0, 1))
    return balanced
