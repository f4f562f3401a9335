"""The original model and the samples on which a compressed one should imitate it."""

import logging
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from onnx_musco.autodiff.trainable import NotDifferentiable
from onnx_musco.data.dataset import Dataset
from onnx_musco.graph.costs import Tensors
from onnx_musco.graph.network import Network
from onnx_musco.runtime.providers import Device
from onnx_musco.runtime.resources import affordable
from onnx_musco.tasks.task import Task
from onnx_musco.tasks.view import View, Viewed

logger = logging.getLogger(__name__)

_BATCH_BYTES = 2**28


@dataclass(frozen=True, eq=False)
class Reference:
    """`tensors` are those of one sample. `held_out` is never fitted on. `device` does the work.

    `given` is the network before the exact rewrites that save MACs, and is what cuts are from.
    """

    network: Network
    tensors: Tensors
    given: Network
    given_tensors: Tensors
    task: Task[Any]
    view: View
    data: Dataset
    held_out: Dataset
    device: Device
    seed: int

    @property
    def sample_kind(self) -> str:
        return self.data.kind

    @cached_property
    def viewed(self) -> Viewed | None:
        """None if no gradient can be taken."""
        try:
            return self.view.on(self.network)
        except NotDifferentiable as error:
            logger.info("layers are weighed without gradients: %s", error)
            return None

    @cached_property
    def _activation_bytes(self) -> list[int]:
        computed = (self.tensors[name] for name in self.network.producers if name in self.tensors)
        return [4 * tensor.size for tensor in computed] or [1]

    def batch_size(self) -> int:
        """For running forward, where only a few tensors are alive at a time."""
        room = affordable(_BATCH_BYTES) / 8
        return int(np.clip(room / (max(self._activation_bytes) + 1), 1, 256))

    def training_batch_size(self, wanted: int) -> int:
        """For running backward, where all of them are."""
        room = affordable(4 * _BATCH_BYTES)
        return int(np.clip(room / (sum(self._activation_bytes) + 1), 1, wanted))

    def gradient_batch_size(self) -> int:
        """For keeping every layer's gradient too."""
        return max(self.training_batch_size(128) // 8, 1)
