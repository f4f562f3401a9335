"""What a task has to provide."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from onnx_musco.arrays import Array
from onnx_musco.autodiff.builder import Builder
from onnx_musco.data.dataset import Batch
from onnx_musco.runtime.timing import Interval

LABELS = "distil/labels"


@dataclass(frozen=True)
class Score:
    """`metric` is top1, agreement, closeness or custom. All but custom are out of 100."""

    metric: str
    value: Interval
    drop: Interval
    output_error: float
    agreement: float | None
    samples: int


@dataclass(frozen=True)
class Term:
    """The squared error on one tensor, relative to the variance of the original's."""

    tensor: str
    weight: float
    variance: float = 1.0

    @property
    def target(self) -> str:
        return f"distil/{self.tensor}"


class Task(ABC):
    """Points of a metric that the plain command may lose, and that ruin a model, are by metric."""

    floor_points: Mapping[str, float] = {}
    ruinous_points: Mapping[str, float] = {}

    def answers(self, outputs: Mapping[str, Any], batch: Batch) -> list[Array]:
        """What `score` needs of one batch."""
        return []

    @abstractmethod
    def score(
        self, wanted: Sequence[Array], got: Sequence[Array], error: Interval, samples: int
    ) -> Score:
        """From the original's answers, the model's, and the outputs' relative error."""

    def seed(self, g: Builder, end: str, signs: str, values: int) -> str:
        """Random signs, scaled so that their gradients measure the relative squared error."""
        spread = g.ReduceMean(g.Pow(g.Sub(end, g.ReduceMean(end, keepdims=0)), 2.0), keepdims=0)
        norm = g.Sqrt(g.Mul(g.Where(g.Greater(spread, 1e-20), spread, 1.0), float(values)))
        return g.Div(signs, norm)

    def loss(self, g: Builder, term: Term, label_weight: float) -> tuple[str, str]:
        """The fine-tuning loss on the first output, and its gradient."""
        return squared_error(g, term, 1)


def squared_error(g: Builder, term: Term, share: float) -> tuple[str, str]:
    """With its gradient."""
    target = g.input(term.target, "float32", [None] * g.rank(term.tensor))
    error, scale = g.Sub(term.tensor, target), share * term.weight / term.variance
    loss = g.Mul(g.ReduceMean(g.Mul(error, error), keepdims=0), scale)
    return loss, g.Mul(error, g.Div(2 * scale, g.real(g.Size(term.tensor))))
