"""Fine-tune between steps, sharing the user's time among them."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass

from onnx import ModelProto

from onnx_musco.arrays import Array
from onnx_musco.autodiff.trainable import NotDifferentiable
from onnx_musco.checkpoint import Checkpoint, Saved
from onnx_musco.errors import InputError, MuscoError
from onnx_musco.events import warn
from onnx_musco.graph.find import find_layers
from onnx_musco.graph.load import load
from onnx_musco.graph.network import Network
from onnx_musco.graph.normalize import normalize
from onnx_musco.inputs.options import Options, TrainingOptions
from onnx_musco.inputs.reference import Reference
from onnx_musco.runtime.session import RuntimeFailure
from onnx_musco.train.learners import Learners
from onnx_musco.train.ort_backend import Backend, OrtBackend
from onnx_musco.train.problem import Problem, cut_of
from onnx_musco.train.trainer import WORTHWHILE_GAIN, Effort, Trainer
from onnx_musco.train.training_backend import TrainingBackend, training_python

OwnTraining = Callable[[ModelProto], ModelProto]
"""The user's own training. It may change the values of weights, and nothing else."""

BACKENDS: dict[str, Callable[[Problem], Backend]] = {
    "ort": OrtBackend,
    "ort-training": TrainingBackend,
}


@dataclass(frozen=True)
class Training:
    """One round of fine-tuning. `curve` has the held-out loss after so many steps."""

    steps: int
    seconds: float
    step_size: float
    curve: list[tuple[int, float]]

    @property
    def gained(self) -> bool:
        return min(loss for _, loss in self.curve) < (1 - WORTHWHILE_GAIN) * self.curve[0][1]


def require_backend(options: TrainingOptions) -> None:
    if options.backend not in BACKENDS:
        raise InputError(
            f"unknown --backend {options.backend!r}; choose from {', '.join(BACKENDS)}"
        )
    if BACKENDS[options.backend] is TrainingBackend and options.epochs != 0:
        training_python()


class Tuner:
    """It leaves a network as it is unless that has `least_cut` times fewer MACs."""

    def __init__(
        self,
        reference: Reference,
        options: TrainingOptions,
        own: OwnTraining | None = None,
        least_cut: float = 0,
    ) -> None:
        self._reference, self._options, self._own = reference, options, own
        self._least_cut = least_cut
        self._seconds_left = options.train_seconds()
        self._enabled = options.epochs != 0 and self._seconds_left != 0
        if self._enabled and not own and reference.sample_kind != "real":
            self._enabled = False
            if options.epochs or self._seconds_left:
                warn("fine-tuning is skipped: it needs real samples, so give --data")

    def seconds_left(self) -> float:
        """Of `--train-time`."""
        return max(self._seconds_left or 0, 0) if self._enabled and not self._own else 0

    def allow(self, seconds: float) -> None:
        """From here on, as if that were left of `--train-time`."""
        self._seconds_left = max(seconds, 0)

    def stop_unless_asked(self) -> None:
        if self._options.epochs is None and self._seconds_left is None:
            self._enabled = False

    def has_time_left(self) -> bool:
        return self.seconds_left() > 1

    def tune(
        self,
        network: Network,
        share: float,
        checkpoint: Checkpoint,
        teacher: Reference | None = None,
    ) -> tuple[Network, Training | None]:
        """`share` is the part of the remaining time that this round may use.

        A `teacher` is given for a downscaled network, all of whose layers see other inputs now.
        """
        if self._own:
            own = self._own
            piece = checkpoint.recall("own", lambda: Saved(None, _tuned_by(own, network)))
            return normalize(network.with_weights(piece.arrays)), None
        if not self._enabled or (self._seconds_left is not None and self._seconds_left <= 0):
            return network, None
        effort = Effort(self._options.epochs, self._seconds_left and self._seconds_left * share)
        reference, options = teacher or self._reference, self._options
        named = isinstance(options, Options) and (options.include or options.exclude)
        try:
            if self._least_cut and cut_of(reference, network) < self._least_cut:
                return network, None
            problem = Problem(reference, network, options.label_weight, bool(teacher and not named))
            with closing(Learners(problem, BACKENDS[options.backend])) as learners:
                parts = reference, problem, learners, effort, checkpoint
                weights, state = Trainer(*parts).run()
        except (NotDifferentiable, RuntimeFailure) as error:
            warn(f"fine-tuning is skipped, since the model has no gradient graph: {error}")
            self._enabled = False
            return network, None
        if self._seconds_left is not None:
            self._seconds_left -= state.seconds
        return network.with_weights(weights), Training(
            state.step, state.seconds, state.rate, state.curve
        )


def _tuned_by(own: OwnTraining, network: Network) -> dict[str, Array]:
    returned = own(network.to_proto())
    if not isinstance(returned, ModelProto):
        raise MuscoError(f"fine_tune must return a ModelProto, not {type(returned).__name__}")
    weights = load(returned).network.weights
    for layer in find_layers(network):
        for name in layer.tensors:
            if name not in weights or weights[name].shape != network.weights[name].shape:
                raise MuscoError(
                    f"fine_tune lost weight {name!r}; keep the initializers' names and shapes"
                )
    return {
        name: weights[name]
        for name, old in network.weights.items()
        if name in weights and weights[name].shape == old.shape and old.dtype.kind == "f"
    }
