"""Outputs whose meaning is not known."""

from collections.abc import Sequence

from onnx_musco.arrays import Array
from onnx_musco.runtime.timing import Interval
from onnx_musco.tasks.intervals import complement
from onnx_musco.tasks.task import Score, Task


class Other(Task):
    def score(
        self, wanted: Sequence[Array], got: Sequence[Array], error: Interval, samples: int
    ) -> Score:
        drop = Interval(*(100 * min(bound, 1) for bound in (error.value, error.low, error.high)))
        return Score("closeness", complement(drop), drop, error.value, None, samples)
