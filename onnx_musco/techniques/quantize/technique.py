"""Post-training quantization to INT8 as a technique. Its milder levels leave more layers float."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np

from onnx_musco.arrays import Array
from onnx_musco.checkpoint import Checkpoint
from onnx_musco.costs.timer import FLOAT, LayerTimer, Precision
from onnx_musco.errors import InputError
from onnx_musco.events import track, warn
from onnx_musco.graph.find import find_all
from onnx_musco.graph.network import Network
from onnx_musco.graph.records import without_records
from onnx_musco.graph.tables import find_tables
from onnx_musco.inputs.options import Options
from onnx_musco.runtime.probe import probe
from onnx_musco.runtime.providers import CUDA
from onnx_musco.techniques.entry import Entry
from onnx_musco.techniques.quantize.damage import rounding_damages
from onnx_musco.techniques.quantize.int8 import (
    for_timing,
    in_int8,
    require_quantizable,
    with_int8_tables,
)
from onnx_musco.techniques.quantize.placement import int8_layers
from onnx_musco.techniques.quantize.scheme import Scheme, has_channel_scales
from onnx_musco.techniques.technique import Context, Draft, MeasuredTechnique, Step

# By level, a layer stays float if its share of the damage is so many times its share of the time.
# To win back 1% of the time by a stronger cut adds about 4% of damage. The top level spares none.
_THRESHOLDS = (1.0, 4.0)


@dataclass(frozen=True)
class Quantize(Step):
    """Put every layer in INT8 that can be, but for `float_layers`. A chain's stage is a layer."""

    name, reduces = "quantize", False
    float_layers: tuple[str, ...] = ()

    @classmethod
    def read(cls, entry: Entry, given: Network) -> "Quantize":
        return cls(entry.names("float_layers", 'a list of layers\' names, like ["conv1"]', ()))


class Quantization(MeasuredTechnique[Quantize]):
    step = Quantize

    def __init__(self, context: Context, planned: Sequence[Quantize]) -> None:
        super().__init__(context, planned)
        options, network = context.options, context.reference.network
        if not (planned or options.quantize):
            return
        self.required = bool(planned) or options.quantize == "int8"
        if (device := options.device()).provider == CUDA:
            warn(
                "provider cuda computes INT8 layers in float, so they only make the file smaller; "
                "give --provider tensorrt for speed"
            )
        try:
            require_quantizable(network)
        except InputError as error:
            if self.required:
                raise
            warn(f"the model stays float: {error}")
            return
        known = {each.name for each in find_all(network)} | find_tables(network).keys()
        for name in planned[0].float_layers if planned else ():
            if known.isdisjoint([name, name.rpartition("/")[0]]):
                raise InputError(
                    f'the plan\'s "float_layers" has {name!r}, which is no layer; '
                    "`inspect` lists their names"
                )
        portable = options.quantize_for == "any-cpu"
        self._scheme = Scheme.of(device, portable, network.opset)
        self._warn_of_old_opset(network)
        convert = partial(for_timing, scheme=self._scheme, whole=False)
        self._precision = Precision(repr(self._scheme), convert)
        self._weighed = lru_cache(maxsize=1)(self._damage_for_time)
        # Without real samples, nothing tells which layers rounding hurts.
        self.levels = len(_THRESHOLDS) + 1 if context.reference.sample_kind == "real" else 1

    @classmethod
    def refuse_early(cls, network: Network, options: Options) -> None:
        if options.quantize == "int8":
            require_quantizable(network)

    def propose(self, level: int, draft: Draft) -> Quantize | None:
        names = [layer.name for layer in int8_layers(draft.network)] + [*find_tables(draft.network)]
        by_size = self.context.options.measure() == "size"
        if self.planned:
            wanted = self.planned[0].float_layers
            spared = [n for n in names if n in wanted or n.rpartition("/")[0] in wanted]
        elif self.levels == 1 or (level == self.levels and (by_size or not draft.errors)):
            spared = []
        else:
            # Each fit is judged only once, so it does not get the level that spares nothing.
            threshold = _THRESHOLDS[min(level, self.levels - 1) - 1]
            ratios = self._weighed(draft.network)
            spared = [name for name, ratio in zip(names, ratios) if ratio > threshold]
        if len(spared) < len(names):
            return Quantize(tuple(spared))
        if not names:
            warn("no layer of this model can be put in INT8, so it stays float; drop --quantize")
        return None

    def apply(self, step: Quantize, draft: Draft, checkpoint: Checkpoint) -> Draft:
        quantized = in_int8(draft.finished, self.context.reference, self._scheme, step.float_layers)
        quantized = with_int8_tables(quantized, self._scheme, step.float_layers)
        return replace(draft, converted=quantized, precision=self._precision)

    def stand_in(self, step: Quantize, draft: Draft) -> Draft:
        quantized = for_timing(draft.finished, self._scheme)
        return replace(draft, converted=quantized, precision=self._precision)

    def _warn_of_old_opset(self, network: Network) -> None:
        is_old = self._scheme.integer_operators and not has_channel_scales(network.opset)
        if is_old and any(layer.form.window for layer in int8_layers(network)):
            flaw = "INT8 convolutions for this CPU are misread by OpenVINO"
            if self._scheme.one_scale:
                flaw = "each INT8 convolution gets one coarse scale, as OpenVINO misreads several"
            warn(f"at opset {network.opset}, {flaw}; raise it to 13 with onnx.version_converter")

    def _damage_for_time(self, network: Network) -> Array:
        """For each layer that can be INT8, its share of the damage over its share of the time.

        Left float, a layer adds about its whole float time: converting its input and its output
        takes as long as its integer kernel did.
        """
        network, deployment = without_records(network), self.context.deployment
        layers, tensors = int8_layers(network), probe(network, deployment.feed)
        damages, present = rounding_damages(network, self.context.reference, self._scheme)
        if not damages.any():
            return damages
        if self.context.options.measure() == "size":
            # What it adds is then three more bytes a value.
            sizes = np.array([np.prod(layer.shape) for layer in layers])
            return damages / (present + damages.sum()) / (3 * sizes / sizes.sum())
        timers = [LayerTimer(network, deployment.device, p) for p in (FLOAT, self._precision)]
        in_float, quantized = np.transpose(
            [
                [timer.seconds(layer, tensors[layer.source].shape) for timer in timers]
                for layer in track(layers, "Timing candidates")
            ]
        )
        return damages / (present + damages.sum()) / (in_float / quantized.sum())
