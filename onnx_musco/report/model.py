"""The report. Its JSON is these fields, under their own names, but for those with no `repr`."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any

from onnx_musco.runtime.timing import Interval
from onnx_musco.search.measure import Trial
from onnx_musco.tasks.scorer import Example
from onnx_musco.tasks.task import Score, Task


@dataclass(frozen=True)
class Totals:
    parameters: int
    file_bytes: int
    macs: int
    latency_ms: float
    score: Score


@dataclass(frozen=True)
class LayerReport:
    """A layer has either a `method` or a `reason`. Pairs are before and after."""

    name: str
    op_type: str
    macs: tuple[int, int]
    shape: list[int] | None = None
    method: str | None = None
    ranks: list[int] | None = None
    refitted: bool = False
    reason: str | None = None
    error: float | None = None
    parameters: tuple[int, int] | None = None
    latency_ms: tuple[float, float] | None = None
    narrowed_to: list[int] | None = None


@dataclass(frozen=True)
class WidthReport:
    """Either `keep` of its `units` stay, or it has a `reason`."""

    name: str
    kind: str | None = None
    units: int | None = None
    keep: int | None = None
    reason: str | None = None


@dataclass(frozen=True)
class ShapeTiming:
    """The speed-up on inputs of other `shapes` than the usual ones."""

    shapes: dict[str, list[int]]
    speedup: Interval


@dataclass(frozen=True)
class SetReport:
    """The scores on a further set of `--val-data`."""

    scored_on: str
    before: Score
    after: Score


@dataclass(frozen=True)
class Promise:
    """With that `confidence`, fresh samples like the scored ones lose `at_most` so much.

    It `holds` if that is within the limit. If not, about `samples_needed` would settle it.
    """

    confidence: float
    at_most: float | None
    holds: bool
    samples_needed: int | None = None


@dataclass(frozen=True)
class TaskReport:
    name: str
    reason: str
    sure: bool
    outputs: list[str]

    @staticmethod
    def of(task: Task[Any]) -> "TaskReport":
        return TaskReport(task.name, task.reason, task.sure, list(task.outputs))


@dataclass(frozen=True)
class Report:
    """What a run did. Where `changed` is false, the model is the one that was given."""

    format_version: int
    version: str
    command: str
    model: str
    output: str | None
    changed: bool
    goal_met: bool
    stop: str
    fitted_on: str
    scored_on: str
    deployment: dict[str, Any]
    machine: dict[str, str]
    before: Totals
    after: Totals
    speedup: Interval
    layers: list[LayerReport]
    steps: list[Trial]
    warnings: list[str]
    seconds: float
    node_share: float = 1.0
    task: TaskReport | None = None
    widths: list[WidthReport] = field(default_factory=list)
    quantized: bool = False
    float_layers: list[str] = field(default_factory=list)
    merged_tokens: int = 0
    timed_shapes: dict[str, list[int]] = field(default_factory=dict)
    recipe: list[dict[str, Any]] = field(default_factory=list)
    other_shapes: list[ShapeTiming] = field(default_factory=list)
    max_drop: float | None = None
    promise: Promise | None = None
    other_sets: list[SetReport] = field(default_factory=list)
    drops_by_size: dict[str, Interval] = field(default_factory=dict)
    not_downscaled: str | None = None
    judged_by: str | None = None
    not_merged: str | None = None
    examples: Sequence[Example] = field(default=(), repr=False)
    scored_kind: str = field(default="real", repr=False)
    weights_file: str | None = field(default=None, repr=False)

    def to_dict(self) -> dict[str, Any]:
        stored: dict[str, Any] = json.loads(self.to_json())
        return stored

    def to_json(self) -> str:
        values = asdict(replace(self, examples=()))
        return json.dumps({e.name: values[e.name] for e in fields(self) if e.repr}, indent=2)
