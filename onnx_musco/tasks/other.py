"""Outputs whose meaning is not known. They are judged by their closeness alone."""

from collections.abc import Sequence

import numpy as np

from onnx_musco.arrays import as_array
from onnx_musco.data.dataset import Shown
from onnx_musco.tasks.evidence import Evidence
from onnx_musco.tasks.task import Allowance, Answer, Outputs, Task, Typical

_VALUES_SHOWN = 6


class Other(Task[None]):
    name = "other"
    default_limit, ruin = Allowance(error=0.12), Allowance(error=0.4)
    typical = Typical(0.05, 12, 12)

    def __init__(self, shown: Sequence[str]) -> None:
        self.reason, self.sure, self._shown = "the outputs fit no other task", False, shown

    @classmethod
    def recognize(cls, evidence: Evidence, forced: bool) -> "Other":
        return cls(evidence.outputs)

    def show(self, wanted: Outputs, got: Outputs, sample: Shown) -> tuple[Answer, Answer]:
        """The values that changed most."""
        lines: tuple[list[str], list[str]] = [], []
        for name in self._shown[:3]:
            old, new = (as_array(outputs[name]).ravel() for outputs in (wanted, got))
            places = np.arange(min(len(old), len(new)))
            if len(places) > _VALUES_SHOWN and len(old) == len(new) and old.dtype.kind == "f":
                with np.errstate(invalid="ignore"):
                    places = np.argsort(-np.abs(old - new))
            for own, values in zip(lines, (old, new)):
                shown = values[np.sort(places[:_VALUES_SHOWN])].tolist()
                texts = (f"{v:.4g}" if isinstance(v, float) else str(v) for v in shown)
                own.append(f"{name}: {', '.join(texts)}")
        before, after = (Answer("\n".join(own), sample.picture) for own in lines)
        return before, after
