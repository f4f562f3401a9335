"""Score a model's outputs against the original's, or against labels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from onnx_musco.arrays import Array
from onnx_musco.graph.network import Network
from onnx_musco.runtime.timing import Interval

_Z = 1.96
_CLASSIFIER_ENDS = ("Softmax", "LogSoftmax", "Gemm", "MatMul", "Conv", "QGemm", "FusedGemm")
_AFTER_CLASSIFIER = (
    "Add",
    "Cast",
    "Flatten",
    "GlobalAveragePool",
    "Identity",
    "Reshape",
    "Squeeze",
    "QuantizeLinear",
    "DequantizeLinear",
)


def class_output(network: Network, outputs: Mapping[str, Any]) -> str | None:
    """The first output that has one row of several scores for each sample."""
    for name in network.output_names:
        value = outputs[name]
        real = isinstance(value, np.ndarray) and value.dtype.kind == "f"
        if real and sum(size > 1 for size in value.shape[1:]) == 1:
            return name
    return None


def looks_like_classifier(network: Network, output: str) -> bool:
    """Embeddings have the same shape as class scores, but end in other operators."""
    if len(network.outputs) > 1:
        return False
    while output in network.producers:
        node = network.nodes[network.producers[output]]
        if node.op_type not in _AFTER_CLASSIFIER:
            return node.op_type in _CLASSIFIER_ENDS
        output = next((name for name in node.input if name not in network.weights), "")
    return False


def as_array(value: Any) -> Array:
    """Sequences and maps of tensors, flattened."""
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list):
        return np.concatenate([as_array(item).ravel() for item in value] or [np.zeros(0)])
    return np.asarray(0.0 if value is None else value)


def _channel_means(values: Array) -> Array:
    """For a map or a list of boxes, each sample's mean along all axes but the shortest.

    A detector says "background" nearly everywhere. Left in, that would dwarf any real error.
    """
    axes = sorted(
        (a for a in range(1, values.ndim) if values.shape[a] > 1), key=values.shape.__getitem__
    )
    if len(axes) < 2 or not np.isfinite(values).all():
        return np.zeros((), values.dtype)
    means = values.mean(axis=tuple(axes[1:]), keepdims=True, dtype=float)
    flat = np.square(values - means).sum() <= 1e-9 * np.square(values, dtype=float).sum()
    return np.zeros((), values.dtype) if flat else means


def distances(reference: Any, output: Any, rows: int) -> Array:
    """For each sample: squared error, count, sum and sum of squares of the reference.

    Integers and strings are right or wrong. So are values that one side has and the other lacks.
    """
    wanted, got = as_array(reference), as_array(output)
    if wanted.shape == got.shape and wanted.dtype.kind == "f":
        level = _channel_means(wanted)
        wanted, got = wanted - level, got - level
    if wanted.shape != got.shape or wanted.shape[:1] != (rows,):
        rows = 1
    wanted, got = wanted.reshape(rows, wanted.size // rows), got.reshape(rows, got.size // rows)
    shared, count = min(wanted.shape[1], got.shape[1]), max(wanted.shape[1], got.shape[1])
    counts = np.full(rows, float(count))
    if wanted.dtype.kind != "f":
        wrong = (wanted[:, :shared] != got[:, :shared]).sum(axis=1) + count - shared
        return np.stack([wrong, counts, 0 * counts, counts], axis=1)
    wanted, got = (
        np.pad(v.astype(float), [(0, 0), (0, count - v.shape[1])]) for v in (wanted, got)
    )
    masked = ~np.isfinite(wanted)
    wanted[masked] = got[masked] = 0
    error = np.square(wanted - got).sum(axis=1)
    return np.stack([error, counts, wanted.sum(axis=1), np.square(wanted).sum(axis=1)], axis=1)


def relative_error(sums: Array) -> Interval:
    """The error's norm over that of the reference less its mean, from rows of `distances`."""

    def of(totals: Array) -> Array:
        error, count, total, squares = totals.T
        spread = squares - total**2 / np.maximum(count, 1)
        return np.sqrt(error / (np.where(spread > 1e-9 * squares, spread, squares) + 1e-30))

    generator = np.random.default_rng(0)
    draws = (sums[generator.integers(len(sums), size=len(sums))].sum(axis=0) for _ in range(400))
    low, high = np.percentile(of(np.array(list(draws))), [2.5, 97.5])
    return Interval(float(of(sums.sum(axis=0))), float(low), float(high))


def percentage(hits: Array) -> Interval:
    """With Wilson's interval."""
    count, share = len(hits), float(np.mean(hits))
    centre = (share + _Z**2 / (2 * count)) / (1 + _Z**2 / count)
    half = _Z * np.sqrt(share * (1 - share) / count + (_Z / 2 / count) ** 2) / (1 + _Z**2 / count)
    return Interval(100 * share, 100 * float(centre - half), 100 * float(centre + half))


def paired_drop(before: Array, after: Array) -> Interval:
    """Points lost on the same samples, with Agresti and Min's interval."""
    lost, won = int(np.sum(before & ~after)), int(np.sum(after & ~before))
    count = len(before) + 2
    centre = (lost - won) / count
    half = _Z * np.sqrt(lost + won + 1 - count * centre**2) / count
    value = (lost - won) / len(before)
    return Interval(100 * value, 100 * float(centre - half), 100 * float(centre + half))


@dataclass(frozen=True)
class Score:
    """`metric` is top1, agreement, closeness or custom. All but custom are out of 100."""

    metric: str
    value: Interval
    drop: Interval
    output_error: float
    agreement: float | None
    samples: int


def score_outputs(
    sums: Sequence[Array], classes: tuple[Array, Array] | None, labels: Array | None
) -> Score:
    """`sums` has each output's `distances`; `classes` the reference's and the model's picks."""
    error = max(map(relative_error, sums), key=lambda interval: interval.value)
    samples = max(map(len, sums))
    if classes is None:
        drop = Interval(*(100 * min(bound, 1) for bound in (error.value, error.low, error.high)))
        return Score("closeness", _complement(drop), drop, error.value, None, samples)
    wanted, got = classes
    agreement = percentage(wanted == got)
    if labels is None:
        metric, value, drop = "agreement", agreement, _complement(agreement)
    else:
        metric, value = "top1", percentage(got == labels)
        drop = paired_drop(wanted == labels, got == labels)
    return Score(metric, value, drop, error.value, agreement.value, len(got))


def _complement(points: Interval) -> Interval:
    return Interval(100 - points.value, 100 - points.high, 100 - points.low)
