"""What a gradient rule is given, and what it returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from onnx import NodeProto

from onnx_musco.graph.builder import Builder
from onnx_musco.graph.network import attributes


@dataclass(frozen=True)
class ForwardNode:
    """A forward node, and the gradient on each of its outputs (None where there is none)."""

    node: NodeProto
    gradients: Sequence[str | None]

    @property
    def inputs(self) -> Sequence[str]:
        return self.node.input

    @property
    def x(self) -> str:
        return self.node.input[0]

    @property
    def y(self) -> str:
        return self.node.output[0]

    @property
    def dy(self) -> str:
        return self.gradients[0] or ""

    @property
    def attributes(self) -> dict[str, Any]:
        return attributes(self.node)

    def get(self, attribute: str, default: Any = None) -> Any:
        return self.attributes.get(attribute, default)

    def optional(self, position: int) -> str:
        return self.node.input[position] if position < len(self.node.input) else ""


Gradients = Sequence[str | None]
"""One for each input, in order. Trailing inputs that have none may be left out."""
Rule = Callable[[Builder, ForwardNode], Gradients]
