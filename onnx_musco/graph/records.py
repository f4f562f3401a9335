"""The chains and the narrowed layers of a compressed model, as recorded in its metadata."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass

from onnx_musco.errors import InputError
from onnx_musco.graph.network import Network

KEY = "onnx_musco.chains"
FORMAT_VERSION = 2


@dataclass(frozen=True)
class ChainRecord:
    """`outputs` names the output tensor of each stage's node."""

    name: str
    weight: str
    method: str
    ranks: Sequence[int]
    outputs: Sequence[str]


def read_records(network: Network) -> list[ChainRecord]:
    return _read(network)[0]


def narrowed_layers(network: Network) -> list[str]:
    """The names of those that have lost inputs or outputs, or make up for a dropped block."""
    return _read(network)[1]


def with_chain_records(network: Network, records: Iterable[ChainRecord]) -> Network:
    """In place of its own. Those of chains that are no longer in the graph are left out."""
    whole = [record for record in records if set(record.outputs) <= network.producers.keys()]
    return _write(network, whole, narrowed_layers(network))


def with_narrowed_layers(network: Network, more: Iterable[str]) -> Network:
    return _write(network, read_records(network), sorted({*narrowed_layers(network), *more}))


def without_records(network: Network) -> Network:
    """Each stage of a chain is then a layer of its own."""
    return network.with_metadata(KEY, None)


def _write(network: Network, records: list[ChainRecord], narrowed: list[str]) -> Network:
    """A model without narrowed layers keeps version 1, which every release reads."""
    stored = {"format_version": 1, "chains": [asdict(record) for record in records]}
    if narrowed:
        stored |= {"format_version": FORMAT_VERSION, "narrowed": narrowed}
    return network.with_metadata(KEY, json.dumps(stored) if records or narrowed else None)


def _read(network: Network) -> tuple[list[ChainRecord], list[str]]:
    text = network.metadata(KEY)
    if text is None:
        return [], []
    try:
        stored = json.loads(text)
        if stored["format_version"] > FORMAT_VERSION:
            raise InputError("a newer onnx-musco compressed this model; upgrade onnx-musco")
        chains = [ChainRecord(**entry) for entry in stored["chains"]]
        return chains, list(map(str, stored.get("narrowed", ())))
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"the model's {KEY!r} metadata is damaged; remove that entry") from error
