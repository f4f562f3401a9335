"""Put weights on the INT8 grid so that layers' outputs change least, as GPTQ does.

A chain's stages cancel each other's large terms, so rounding each weight to its nearest level
does much more harm to them than to a dense layer. The quantizer then finds nothing left to round.
"""

from collections.abc import Iterable

import numpy as np
import scipy.linalg

from onnx_musco.algebra.chain import Chain
from onnx_musco.algebra.methods import DENSE
from onnx_musco.algebra.whitening import MAX_FULL_SIZE, second_moment
from onnx_musco.arrays import Array
from onnx_musco.data.dataset import Dataset
from onnx_musco.events import track
from onnx_musco.graph.layer import Layer
from onnx_musco.graph.network import Network
from onnx_musco.graph.rewrite import with_chains
from onnx_musco.graph.rows import channel_rows, pick
from onnx_musco.inputs.reference import Reference
from onnx_musco.runtime.session import Session

_ROWS_PER_SAMPLE = 128
_RIDGE = 0.01


def with_rounded_weights(
    network: Network, layers: Iterable[Layer], levels: int, reference: Reference, data: Dataset
) -> Network:
    """The weights are still floats. Grouped, tied and very wide layers are left as they are."""
    layers = [
        layer
        for layer in layers
        if layer.form.groups == 1
        and layer.shape[1] <= MAX_FULL_SIZE
        and len(network.readers[layer.weight_name]) == 1
    ]
    moments = _input_moments(network, layers, reference, data) if layers else {}
    chains = {
        layer: Chain(DENSE, (round_weight(layer.weight(), moments[layer], levels),), layer.bias)
        for layer in track(layers, "Rounding weights")
    }
    return with_chains(network, chains)


def round_weight(weight: Array, moment: Array, levels: int) -> Array:
    """weight: (out, in, *kernel). moment: (in, in), of the input channels, about zero.

    A filter has `levels` steps up to its largest value.
    Channels are rounded in turn, the strongest first, and the later ones make up for the error.
    """
    typical = float(np.mean(np.diag(moment)))
    if not 0 < typical < np.inf:
        return weight
    order = np.argsort(-np.diag(moment), kind="stable")
    ridged = moment[np.ix_(order, order)] / typical + _RIDGE * np.eye(len(order))
    root = scipy.linalg.cholesky(ridged[::-1, ::-1], lower=True)[::-1, ::-1]
    feedback = np.ascontiguousarray((root / np.diag(root)).T, np.float32)

    peaks = np.abs(weight).max(axis=tuple(range(1, weight.ndim)), keepdims=True)
    step = np.where(peaks > 0, peaks, 1) / levels
    wanted = np.moveaxis(weight / step, 1, 0)[order]
    errors = np.zeros((len(order), wanted[0].size), np.float32)
    for channel, values in enumerate(wanted.reshape(len(order), -1)):
        aim = values + feedback[channel, :channel] @ errors[:channel]
        # A filter's largest value sets its grid, so that one must stay.
        aim = np.where(np.abs(values) > levels - 1e-3, values, aim)
        errors[channel] = values - np.clip(np.round(aim), -levels, levels)
    result = np.round(wanted - errors.reshape(wanted.shape))[np.argsort(order)]
    return np.moveaxis(result, 0, 1) * step


def _input_moments(
    network: Network, layers: list[Layer], reference: Reference, data: Dataset
) -> dict[Layer, Array]:
    session = Session(network.computing(layer.source for layer in layers), reference.device)
    generator = np.random.default_rng(reference.seed)
    moments = {layer: np.zeros((layer.shape[1],) * 2, np.float32) for layer in layers}
    for batch in data.batches(max(reference.training_batch_size(128) // 4, 1)):
        tensors = session.run(batch.feed)
        for layer in layers:
            source = tensors[layer.source]
            count = _ROWS_PER_SAMPLE * len(batch.members)
            picks = pick(source.size // layer.shape[1], count, generator)
            if len(picks):
                moments[layer] += second_moment(channel_rows(source, layer.form.input_axis, picks))
    return moments
