"""What a task has to provide."""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

from PIL import Image

from onnx_musco.arrays import Array, Shape
from onnx_musco.data.dataset import Batch, Dataset, Shown
from onnx_musco.data.pixels import Convention
from onnx_musco.graph.builder import Builder
from onnx_musco.runtime.timing import Interval
from onnx_musco.tasks.evidence import Evidence
from onnx_musco.tasks.nodes import Term

Outputs = Mapping[str, Any]
Row = TypeVar("Row")
LABEL_POWER = 1.5
"""Small changes make as many wrong answers right as the reverse, so true losses start slowly."""


@dataclass(frozen=True)
class Rating:
    """`value` and `drop` are in the metric's units, and higher values are better.

    `doubt` says why they may mean nothing: the original does no better than chance. `estimate` is
    the drop to expect on fresh samples, where the task has a steadier one than the measured `drop`.
    """

    metric: str
    value: Interval
    drop: Interval
    doubt: str | None = field(default=None, kw_only=True)
    estimate: Interval | None = field(default=None, kw_only=True)


@dataclass(frozen=True)
class Score(Rating):
    """By the labels if there are any. `drop_without_labels` is by the original's answers.

    A `rescaled` model lists the cells of other grids than the original, so that their outputs do
    not line up. Its `output_error` is that drop, as a share. A `predicted` drop stands in for
    a call of the user's metric. If that metric gives one number, `samples` is 0.
    """

    output_error: float
    agreement: float | None
    samples: int
    drop_without_labels: float | None = None
    rescaled: bool = False
    predicted: bool = False


@dataclass(frozen=True)
class Allowance:
    """The most that may be lost: in output error, without labels, and surely by each metric.

    A model that is `rescaled` may lose that much more without labels.
    """

    error: float = math.inf
    without_labels: float = math.inf
    surely: Mapping[str, float] = field(default_factory=dict)
    rescaled: float = 0.0

    def used(self, score: Score) -> float:
        """How much of it is used."""
        return max(
            0 if score.rescaled else score.output_error / self.error,
            ((score.drop_without_labels or 0) - self.rescaled * score.rescaled)
            / self.without_labels,
            score.drop.low / self.surely.get(score.metric, math.inf),
        )


@dataclass(frozen=True)
class Typical:
    """What real models lost, in the task's two metrics, at about its default limit.

    `harm` is the root of the damage that was predicted for them. This sets where a search starts,
    and the forecast; no verdict depends on it.
    """

    harm: float
    with_labels: float
    without_labels: float

    def drop_without_labels(self, harm: float) -> float:
        return self.without_labels * harm / self.harm

    def drop_with_labels(self, without_labels: float) -> float:
        return self.with_labels * math.pow(
            max(without_labels, 0) / self.without_labels, LABEL_POWER
        )


@dataclass(frozen=True)
class Answer:
    """What a model made of one sample, for people."""

    text: str
    picture: Image.Image | None = None


class Compared(NamedTuple):
    """What a task has `read` of one row from the original and from a model, and its label."""

    before: Any
    after: Any
    label: Any = None


class Task(ABC, Generic[Row]):
    """A `Row` is what the task keeps of one sample's outputs, from the original and a model.

    The plain command stays within `default_limit`. Beyond `ruin`, a result is called ruined.
    """

    name: ClassVar[str]
    label_kind: ClassVar[str | None] = None
    convention: ClassVar[Convention | None] = None
    """How its models usually take images, if not as ImageNet's classifiers do."""
    default_limit: Allowance
    ruin: Allowance
    typical: Typical
    stand_in_error: float = 0.05
    """The default limit's output error where only generated images were scored."""

    reason: str
    sure: bool = True
    outputs: Sequence[str] = ()
    """The outputs that the task reads."""
    viewed: Sequence[str] = ()
    """The ends that its view stands for. All others are read as groups of channels."""
    alike: Sequence[str] = ()
    """Outputs whose values all have one scale, so that their error is taken as a whole."""
    classes: int = 0
    """How many a label can name, if there is a class a sample."""
    label_shape: Shape = ()

    lists_cells: ClassVar[bool] = False
    """Whether its outputs have an entry for each cell of a grid, in an order that means nothing."""
    has_extras: bool = False
    """Whether the outputs that it reads have channels that its score does not."""
    gives_logits: bool = False
    """Whether its view's first term holds them, as (rows, classes)."""

    @classmethod
    @abstractmethod
    def recognize(cls, evidence: Evidence, forced: bool) -> "Task[Any] | None":
        """If it is `forced`, any outputs of a fitting shape are taken."""

    def query_of(self, feed: Outputs) -> Hashable:
        """What a sample shares with those that it is ranked among, if it is ranked."""
        return None

    def view(self, g: Builder) -> list[Term]:
        """Append nodes whose weighted squared error is in proportion to the harm."""
        return []

    def read(self, outputs: Outputs) -> Sequence[Any] | Array:
        """A model's answer for each row of the batch. `outputs` holds the inputs too, first."""
        return []

    def compare(self, wanted: Outputs, got: Outputs, batch: Batch, data: Dataset) -> list[Any]:
        """A `Row` for each row of the batch. Unless a task keeps less, that is a `Compared`."""
        before = self.read(wanted)
        after = before if got is wanted else self.read(got)
        labels = data.labels_of(batch, len(before), self.label_shape)
        return list(map(Compared, before, after, labels))

    def against_original(self, rows: Sequence[Row]) -> Rating | None:
        """Rate a model by the original's answers. None where their closeness has to serve."""
        return None

    def against_labels(self, rows: Sequence[Row]) -> Rating | None:
        return None

    def drops_by_size(self, rows: Sequence[Row], metric: str) -> dict[str, Interval]:
        """What is lost on small, medium and large objects, if the task has objects."""
        return {}

    def missing_classes(self, rows: Sequence[Row]) -> list[str]:
        """The model's classes that neither the labels nor the original's answers have."""
        return []

    def harm(self, row: Row) -> float:
        """How much one sample's answer changed. Only to find the worst samples."""
        return 0.0

    def answer(self, outputs: Outputs, sample: Shown) -> Answer:
        """What a model made of the first row."""
        raise NotImplementedError

    def show(self, wanted: Outputs, got: Outputs, sample: Shown) -> tuple[Answer, Answer]:
        """The original's answer and the model's. A task that compares them needs no `answer`."""
        return self.answer(wanted, sample), self.answer(got, sample)

    def _stands_for(self, evidence: Evidence, output: str) -> None:
        """For a task whose score and view stand for the whole of one output."""
        self.outputs = self.alike = [output]
        self.viewed = [output] if output in evidence.ends else []
