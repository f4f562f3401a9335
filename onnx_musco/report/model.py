"""The report. Its JSON is these fields, under their own names."""

import json
from dataclasses import asdict, dataclass
from typing import Any

from onnx_musco.loop.measure import Step
from onnx_musco.runtime.timing import Interval
from onnx_musco.tasks.task import Score

FORMAT_VERSION = 1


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
    steps: list[Step]
    warnings: list[str]
    seconds: float
    node_share: float = 1.0

    def to_dict(self) -> dict[str, Any]:
        stored: dict[str, Any] = json.loads(self.to_json())
        return stored

    def to_json(self) -> str:
        return json.dumps(asdict(self), indent=2)
