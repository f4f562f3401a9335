"""The rank of a noisy matrix, by empirical variational Bayesian matrix factorization.

This is the global analytic solution of Nakajima, Sugiyama, Babacan and Tomioka (2013).
"""

import numpy as np
from scipy.optimize import minimize_scalar

from onnx_musco.algebra.linalg import DOUBLE_PRECISION_UP_TO, energies
from onnx_musco.arrays import Array

_TAU = 2.5129
# Below this share of the mean energy lies rounding, which is not noise of the assumed kind.
_ROUNDING = 1e-10


def evbmf_rank(matrix: Array) -> int:
    """The estimated rank, which depends on neither the matrix's scale nor its orientation."""
    peak = np.abs(matrix).max()
    if peak == 0:
        return 0
    short, long = sorted(matrix.shape)
    aspect = short / long
    spectrum = energies(matrix / peak)
    floor = _ROUNDING if short <= DOUBLE_PRECISION_UP_TO else 1e-5
    spectrum = np.maximum(spectrum / spectrum.mean(), floor)
    tau = _TAU * np.sqrt(aspect)
    threshold = (1 + tau) * (1 + aspect / tau)

    def free_energy(log_noise: float) -> float:
        ratios = spectrum / np.exp(log_noise)
        signal = ratios[ratios > threshold] - (1 + aspect)
        gains = (signal + np.sqrt(signal**2 - 4 * aspect)) / 2
        # The large terms `ratio - gain` are written out, so that they do not cancel.
        kept = 1 + aspect + aspect / gains + np.log1p(gains) + aspect * np.log1p(gains / aspect)
        return float(ratios[len(gains) :].sum() + kept.sum() - np.log(ratios).sum())

    most = min(int(np.ceil(short / (1 + aspect))) - 1, short - 1)
    lowest = max(spectrum[most] / threshold, spectrum[most:].mean())
    # The free energy has local minima, so scan before polishing.
    grid = np.linspace(min(np.log(lowest), -1e-9), 0, 200)
    best = int(np.argmin([free_energy(value) for value in grid]))
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    noise = np.exp(minimize_scalar(free_energy, bounds=bounds, method="bounded").x)
    return int(np.count_nonzero(spectrum > threshold * noise))
