"""The covariance of a layer's input patches, as sums over batches and as an operator."""

import math

import numpy as np
import scipy.linalg

from onnx_musco.algebra.linalg import unfold
from onnx_musco.algebra.products import add_outer_products, product
from onnx_musco.algebra.whitening import Root, ridge_for, second_moment
from onnx_musco.arrays import Array, Shape

MAX_DENSE_WIDTH = 4608
"""Wider patches are kept as rows, since their covariance would be larger than they are."""
MAX_KEPT_VALUES = 2**27


class _Dense:
    def __init__(self, matrix: Array, ridge: float) -> None:
        matrix[np.diag_indices_from(matrix)] += ridge
        self._matrix = matrix
        self._factor = scipy.linalg.cho_factor(matrix.T, lower=True, check_finite=False)

    def times(self, matrix: Array) -> Array:
        return product(matrix, self._matrix)

    def divide(self, matrix: Array) -> Array:
        return scipy.linalg.cho_solve(self._factor, matrix.T, check_finite=False).T


class _LowRank:
    """`rows.T @ rows + ridge * I`, inverted by the Woodbury identity."""

    def __init__(self, rows: Array, ridge: float) -> None:
        self._rows, self._ridge = rows, ridge
        self._small = _Dense(product(rows, rows.T), ridge)

    def times(self, matrix: Array) -> Array:
        return product(product(matrix, self._rows.T), self._rows) + self._ridge * matrix

    def divide(self, matrix: Array) -> Array:
        explained = product(self._small.divide(product(matrix, self._rows.T)), self._rows)
        return (matrix - explained) / self._ridge


Covariance = _Dense | _LowRank
"""`times` gives `matrix @ C`, and `divide` gives `matrix @ inv(C)`."""
WhitePatches = tuple[list[Root | None], Covariance]
"""Roots of the Kronecker factors (channels, then each kernel axis), and what they leave."""


def max_rows(width: int) -> int | None:
    """How many patches `PatchMoments` can take, or None if there is no limit."""
    return None if width <= MAX_DENSE_WIDTH else max(min(MAX_KEPT_VALUES // width, width), 1)


class PatchMoments:
    """Sums over patches, (rows, taps * in) in packed order, and over the outputs wanted."""

    def __init__(self, shape: Shape, centre: bool, class_token: bool = False) -> None:
        """`shape` is the weight's. Without a bias to absorb them, means must not be removed.

        `class_token`: the rows are tokens of a model that answers through one of them.
        """
        self.class_token = class_token
        self._patch = shape[:0:-1]
        self._centre = centre
        width = math.prod(self._patch)
        self._kept: list[Array] = []
        self._square = np.zeros((width, width), np.float32) if max_rows(width) is None else None
        self._cross = np.zeros((shape[0], width), np.float32)
        self._shifts = [np.zeros(width, np.float32), np.zeros(shape[0], np.float32)]
        self._sums = [np.zeros(width), np.zeros(shape[0])]
        self._output_squares = np.zeros(shape[0])
        self._unridged: Array | None = None
        self._roots: list[Array] = []
        self._mass = self._squared_mass = 0.0

    @property
    def count(self) -> float:
        """The effective number of rows, given their weights (Kish's effective sample size)."""
        return self._mass and self._mass**2 / self._squared_mass

    def add(self, patches: Array, outputs: Array, weights: Array) -> None:
        """Takes the arrays over, and changes them. `weights` say how much each row counts."""
        if self._centre:
            # Sums about a rough mean lose nothing to cancellation in single precision.
            if not self.count:
                self._shifts = [weights @ rows / weights.sum() for rows in (patches, outputs)]
            patches -= self._shifts[0]
            outputs -= self._shifts[1]
            self._sums[0] += weights @ patches
            self._sums[1] += weights @ outputs
        roots = np.sqrt(weights)[:, None]
        if (weights != 1).any():
            patches *= roots
            outputs *= roots
        self._cross += product(outputs.T, patches)
        self._output_squares += np.einsum("ij,ij->j", outputs, outputs)
        if self._square is None:
            self._kept.append(patches)
            self._roots.append(roots)
        else:
            add_outer_products(self._square, patches)
        self._mass += float(weights.sum())
        self._squared_mass += float(weights @ weights)

    def merge(self, other: "PatchMoments") -> "PatchMoments":
        """Take in the sums of other rows. `other` is used up."""
        if not (self._mass and other._mass):
            return self if self._mass else other
        gaps = [theirs - mine for theirs, mine in zip(other._shifts, self._shifts)]
        sums = [total + other._mass * gap for total, gap in zip(other._sums, gaps)]

        def moved(left: int, right: int) -> Array:
            """What the other's products gain when they are taken about these shifts."""
            first, second = [gaps[left], other._sums[left]], [sums[right], gaps[right]]
            return np.array(first, np.float32).T @ np.array(second, np.float32)

        self._cross = self._cross + other._cross + moved(1, 0)
        self._output_squares = (
            self._output_squares + other._output_squares + gaps[1] * (sums[1] + other._sums[1])
        )
        if self._square is not None and other._square is not None:
            self._square = moved(0, 0) + self._square + other._square
        self._kept += [part + roots * gaps[0] for part, roots in zip(other._kept, other._roots)]
        self._roots += other._roots
        self._sums = [mine + theirs for mine, theirs in zip(self._sums, sums)]
        self._mass += other._mass
        self._squared_mass += other._squared_mass
        return self

    def means(self) -> tuple[Array, Array]:
        patches, outputs = self._drifts()
        return self._shifts[0] + patches, self._shifts[1] + outputs

    def finish(self, weight: Array, unseen_variance: float) -> tuple[WhitePatches, Array]:
        """The whitened covariance, and the covariance of `weight`'s errors with the patches.

        Two ridges stand in for the samples that were not seen: one on the diagonal, and one
        toward the Kronecker approximation, which has far fewer values to estimate. A third
        adds `unseen_variance` times the mean variance to each channel, for inputs unlike these.
        """
        patch_drift, output_drift = self._drifts()
        cross = self._cross / self._mass - np.outer(output_drift, patch_drift)
        diagonal_ridge = 1e-3 + self._patch[-1] / self.count
        kronecker_ridge = 1e-3 + len(patch_drift) / self.count
        if self._square is None:
            rows = np.concatenate(self._kept)
            self._kept.clear()
            for own, roots in zip(np.split(rows, np.cumsum([*map(len, self._roots)])), self._roots):
                own -= roots * patch_drift
            rows /= math.sqrt(self._mass)
            cross -= product(product(weight, rows.T), rows)
            self._unridged = rows if self.class_token else None
            ridges = diagonal_ridge + unseen_variance, kronecker_ridge + unseen_variance
            return self._whiten_rows(rows, *ridges), cross
        square, self._square = np.triu(self._square), None
        square += np.triu(square, 1).T
        square /= self._mass
        square -= np.outer(patch_drift, patch_drift)
        cross -= product(weight, square)
        self._unridged = square.copy() if self.class_token else None
        if unseen_variance:
            taps_and_channels = len(square) // self._patch[-1], self._patch[-1]
            same_channel = np.einsum("tcuc->tuc", square.reshape(taps_and_channels * 2))
            same_channel += unseen_variance * same_channel.mean(axis=2, keepdims=True)
            square += unseen_variance * np.outer(self.means()[0], self.means()[0])
        square[np.diag_indices_from(square)] += ridge_for(np.diag(square), diagonal_ridge)
        return self._whiten_square(square, kronecker_ridge), cross

    def variances(self, weight: Array) -> tuple[Array, Array]:
        """By channel, of the outputs wanted and of `weight`'s. Needs `class_token` and `finish`."""
        assert self._unridged is not None
        wanted = self._output_squares / self._mass - self._drifts()[1] ** 2
        projected = product(weight, self._unridged.T)
        is_square = max_rows(weight.shape[1]) is None
        return wanted, np.einsum("ij,ij->i", projected, weight if is_square else projected)

    def _drifts(self) -> list[Array]:
        return [(total / self._mass).astype(np.float32) for total in self._sums]

    def _whiten_square(self, square: Array, ridge: float) -> WhitePatches:
        axes = list(range(len(self._patch)))
        tensor = square.reshape(self._patch * 2)
        roots: list[Root | None] = []
        for axis in reversed(axes):
            if self._patch[axis] == 1 and roots:
                roots.append(None)
                continue
            labels = [*axes, *(len(axes) if other == axis else other for other in axes)]
            marginal = np.einsum(tensor, labels, [axis, len(axes)]) * self._patch[axis]
            root = Root.of(marginal / len(square))
            tensor = root.dual().apply(root.dual().apply(tensor, axis), len(axes) + axis)
            roots.append(root)
        if len(square) == self._patch[-1]:
            ridge = 0.0
        return roots, _Dense(tensor.reshape(square.shape), ridge)

    def _whiten_rows(self, rows: Array, diagonal_ridge: float, ridge: float) -> WhitePatches:
        tensor = rows.reshape(-1, *self._patch)
        roots: list[Root | None] = []
        for axis in range(len(self._patch), 0, -1):
            if tensor.shape[axis] == 1 and roots:
                roots.append(None)
                continue
            marginal = second_moment(unfold(tensor, axis).T) * tensor.shape[axis] / rows.shape[1]
            roots.append(root := Root.of(marginal, 0.0 if roots else diagonal_ridge))
            tensor = root.dual().apply(tensor, axis)
        return roots, _LowRank(tensor.reshape(rows.shape), ridge)
