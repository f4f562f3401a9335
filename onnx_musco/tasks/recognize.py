"""The table of tasks."""

from collections.abc import Mapping
from typing import Any

from onnx_musco.graph.network import Network
from onnx_musco.tasks.classify import Classify
from onnx_musco.tasks.other import Other
from onnx_musco.tasks.task import Task

TASKS = (Classify,)


def recognize(network: Network, outputs: Mapping[str, Any], labelled: bool) -> Task:
    return next(filter(None, (t.recognize(network, outputs, labelled) for t in TASKS)), Other())
