"""Image to image: denoising, super-resolution and the like."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from onnx_musco.arrays import Array
from onnx_musco.data.dataset import Batch, Dataset, Shown
from onnx_musco.data.pixels import PRESETS, Convention
from onnx_musco.graph.builder import Builder
from onnx_musco.tasks.doubt import near_chance
from onnx_musco.tasks.evidence import Evidence, as_float, image_input
from onnx_musco.tasks.intervals import from_resamplings, resamplings
from onnx_musco.tasks.nodes import Term
from onnx_musco.tasks.pictures import as_picture
from onnx_musco.tasks.task import Allowance, Answer, Outputs, Rating, Task, Typical

_HIGHEST_PSNR = 100.0
_LEAST_LIKENESS = 0.5
_OWN_ERROR = 0.1
"""A restorer's squared error, over the squared change that it makes. DnCNN's is about this."""
_CROP = 96


class _Errors(NamedTuple):
    """Mean squares: between the models, of the original's change, and from the target or NaN.

    `flat` is that of an image of one shade from the target.
    """

    between: float
    change: float
    before: float
    after: float
    flat: float


class Restore(Task[_Errors]):
    name, label_kind = "restore", "images"
    # Scaling an image would smooth away the noise or blur that the model is there for.
    convention = Convention("restorers' defaults", *PRESETS["unit"], "window")
    default_limit = Allowance(without_labels=0.2, surely={"psnr": 0.2})
    ruin = Allowance(without_labels=3.0, surely={"psnr": 2.0})
    typical, stand_in_error = Typical(0.07, 0.2, 0.2), 0.01

    def __init__(self, evidence: Evidence, name: str, source: str, axis: int) -> None:
        self.reason = f"output {name!r} is an image like the input"
        self._source, self._axis = source, axis
        self._stands_for(evidence, name)
        low, high = np.percentile(evidence.rows(name, axis)[::7], [1, 99])
        self._range = (0.0, 255.0) if high > 16 else (-1.0, 1.0) if low < -0.4 else (0.0, 1.0)
        samples = evidence.samples(name)
        seen = [(as_float(s[name]), self._enlarged(s[source], s[name])) for s in samples]
        self._change = math.sqrt(np.mean([np.square(a - b).sum() / len(a) for a, b in seen])) or 1.0
        with np.errstate(all="ignore"):
            correlations = [np.corrcoef(a.ravel(), b.ravel())[0, 1] for a, b in seen]
        self._likeness = np.median([each for each in correlations if np.isfinite(each)] or [0])

    @classmethod
    def recognize(cls, evidence: Evidence, forced: bool) -> "Restore | None":
        if not (image := image_input(evidence.feeds[0])):
            return None
        source, axis = image
        given = np.array(evidence.feeds[0][source].shape)
        for name in evidence.real_outputs():
            shape = np.array(evidence.shape(name))
            is_multiple = len(shape) == 4 and shape.all() and not (shape % given).any()
            if is_multiple and (shape == given)[[0, axis]].all():
                task = cls(evidence, name, source, axis)
                if forced or task._likeness > _LEAST_LIKENESS:
                    return task
        return None

    def view(self, g: Builder) -> list[Term]:
        return [Term(name, g.constant(1 / self._change)) for name in self.viewed]

    def compare(self, wanted: Outputs, got: Outputs, batch: Batch, data: Dataset) -> list[_Errors]:
        before, after = as_float(wanted[self.outputs[0]]), as_float(got[self.outputs[0]])
        targets = data.labels_of(batch, len(before), before.shape[1:])
        sources = self._enlarged(batch.feed[self._source], before)
        return [
            _Errors(_mean_square(old - new), _mean_square(old - source), *_from(true, old, new))
            for old, new, source, true in zip(before, after, sources, targets)
        ]

    def against_original(self, rows: Sequence[_Errors]) -> Rating:
        """The drop is an estimate of what would be lost against targets."""
        between, change = (resamplings(len(rows)) @ np.array(rows)[:, :2]).T / len(rows)
        drop = 10 * np.log10(1 + between / (_OWN_ERROR * change + 1e-30))
        value = from_resamplings(self._psnr(between))
        return Rating("psnr_to_original", value, from_resamplings(drop))

    def against_labels(self, rows: Sequence[_Errors]) -> Rating | None:
        if not (known := [(row.before, row.after) for row in rows if not math.isnan(row.before)]):
            return None
        before, after = (resamplings(len(known)) @ self._psnr(np.array(known))).T / len(known)
        is_low = np.nansum([row.before - row.flat for row in rows]) > 0
        doubt = near_chance(is_low, f"{before[0]:.1f} dB", "targets")
        return Rating(
            "psnr", from_resamplings(after), from_resamplings(before - after), doubt=doubt
        )

    def harm(self, row: _Errors) -> float:
        return row.between

    def show(self, wanted: Outputs, got: Outputs, sample: Shown) -> tuple[Answer, Answer]:
        """The crop where they differ most."""
        (name,) = self.outputs
        old, new = (np.moveaxis(as_float(each[name]), self._axis, -1)[0] for each in (wanted, got))
        nearby = scipy.ndimage.uniform_filter(np.square(old - new).sum(axis=2), _CROP // 2)
        centre = np.unravel_index(nearby.argmax(), nearby.shape)
        top, left = (max(min(int(c) - _CROP // 2, n - _CROP), 0) for c, n in zip(centre, old.shape))
        crop = np.s_[top : top + _CROP, left : left + _CROP]
        first, second = as_picture(old[crop], self._range), as_picture(new[crop], self._range)
        psnr = float(self._psnr(np.array(_mean_square(old - new))))
        return Answer("", first), Answer(f"{psnr:.1f} dB against the original", second)

    def _psnr(self, mean_squares: Array) -> Array:
        peak = self._range[1] - self._range[0]
        return np.minimum(10 * np.log10(peak**2 / (mean_squares + 1e-30)), _HIGHEST_PSNR)

    def _enlarged(self, source: Array, like: Array) -> Array:
        """The input at the output's size and, if its scale is another, at the output's scale."""
        source = as_float(source)
        if source.shape != like.shape:
            zoom = np.divide(like.shape, source.shape)
            source = scipy.ndimage.zoom(source, zoom, order=1, grid_mode=True, mode="nearest")
        like = as_float(like)
        slope = 1
        if source.size > 1:
            slope = np.cov(source.ravel(), like.ravel())[0, 1] / (source.var() + 1e-30)
        scaled = (source - source.mean()) * np.float32(slope) + like.mean()
        return scaled if _mean_square(like - scaled) < 0.1 * _mean_square(like - source) else source


def _from(true: Array | None, old: Array, new: Array) -> tuple[float, float, float]:
    if true is None:
        return math.nan, math.nan, math.nan
    return _mean_square(old - true), _mean_square(new - true), float(true.var())


def _mean_square(values: Array) -> float:
    return float(np.mean(np.square(values), dtype=float))
