"""What is done to a network after it has been fitted and fine-tuned."""

from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

from onnx_musco.graph.network import Network
from onnx_musco.graph.records import with_records
from onnx_musco.inputs.reference import Reference
from onnx_musco.runtime.probe import probe
from onnx_musco.techniques.quantize.damage import most_hurt
from onnx_musco.techniques.quantize.int8 import for_timing, in_int8
from onnx_musco.techniques.quantize.scheme import Scheme
from onnx_musco.techniques.tokens.merge import with_merged_tokens


@dataclass(frozen=True)
class Finished:
    """`in_float` is `network` before it was quantized. `float_layers` were spared that."""

    network: Network
    in_float: Network
    float_layers: list[str]


@dataclass(frozen=True, eq=False)
class Finish:
    """`merged` tokens go in each block, and with a `scheme` the network is quantized.

    The more `caution`, the more layers stay float.
    """

    reference: Reference
    merged: int = 0
    scheme: Scheme | None = None
    caution: float = 1.0
    _made: WeakKeyDictionary[Network, Finished] = field(
        default_factory=WeakKeyDictionary, init=False
    )

    def __call__(self, network: Network) -> Finished:
        if not (self.merged or self.scheme):
            return Finished(network, network, [])
        if network not in self._made:
            self._made.clear()
            self._made[network] = self._finished(network)
        return self._made[network]

    def in_float(self, network: Network) -> Network:
        if not self.merged:
            return network
        tensors = probe(network, self.reference.data.sample(0))
        return with_merged_tokens(network, tensors, self.merged)

    def for_timing(self, network: Network) -> Network:
        merged = self.in_float(network)
        return for_timing(merged, self.scheme) if self.scheme else merged

    def _finished(self, network: Network) -> Finished:
        merged, reference = self.in_float(network), self.reference
        if self.scheme is None:
            # Merged tokens no longer line up with the original's, so its chains cannot be trained.
            return Finished(with_records(merged, []), merged, [])
        weighs = self.caution and reference.sample_kind == "real"
        kept = most_hurt(network, reference, self.scheme.levels, self.caution) if weighs else []
        return Finished(in_int8(merged, reference, self.scheme, kept), merged, kept)
