"""The setting in which the user will run the model."""

from onnx_musco.arrays import Array, Feed
from onnx_musco.errors import InputError
from onnx_musco.runtime.profile import node_share
from onnx_musco.runtime.providers import Device
from onnx_musco.runtime.session import Model, RuntimeFailure
from onnx_musco.runtime.timing import interleave, repeater, speedup


class Deployment:
    def __init__(self, given: Model, device: Device, feed: Feed) -> None:
        """`given` is the model as the user has it, which is what a speed-up is over."""
        self.device, self.feed = device, feed
        try:
            self.node_share = node_share(given, device, feed)
            self._given = repeater(given, device, feed)
        except RuntimeFailure as error:
            raise InputError(
                f"provider {device.label} cannot run the model ({error}); use another"
            ) from error

    def times(self, *models: Model, seconds: float, activity: str | None = None) -> Array:
        """Seconds a run of the given model, then of each of `models`: (models, rounds, runs)."""
        others = (repeater(model, self.device, self.feed) for model in models)
        return interleave([self._given, *others], seconds, activity)

    def speedup(self, model: Model, seconds: float = 1.5, over: Model | None = None) -> float:
        """How many times as fast the model is as the given one, or as `over`."""
        first = self._given if over is None else repeater(over, self.device, self.feed)
        return speedup(*interleave([first, repeater(model, self.device, self.feed)], seconds)).value
