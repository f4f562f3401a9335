"""The chains of a compressed model, as recorded in its metadata."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass

from onnx_musco.errors import InputError
from onnx_musco.graph.network import Network

KEY = "onnx_musco.chains"
FORMAT_VERSION = 1


@dataclass(frozen=True)
class ChainRecord:
    """`outputs` names the output tensor of each stage's node."""

    name: str
    weight: str
    method: str
    ranks: Sequence[int]
    outputs: Sequence[str]


def read_records(network: Network) -> list[ChainRecord]:
    text = network.metadata(KEY)
    if text is None:
        return []
    try:
        stored = json.loads(text)
        if stored["format_version"] > FORMAT_VERSION:
            raise InputError("a newer onnx-musco compressed this model; upgrade onnx-musco")
        return [ChainRecord(**entry) for entry in stored["chains"]]
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"the model's {KEY!r} metadata is damaged; remove that entry") from error


def with_records(network: Network, records: Sequence[ChainRecord]) -> Network:
    stored = {"format_version": FORMAT_VERSION, "chains": [asdict(record) for record in records]}
    return network.with_metadata(KEY, json.dumps(stored) if records else None)
