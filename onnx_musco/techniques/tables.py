"""Product quantization of embedding tables as a technique: each is a site, for a size target.

A table becomes codes and a codebook. Low-rank factors of the same size do five times the harm.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
from onnx import TensorProto

from onnx_musco.algebra.codebook import ENTRIES, Coded, coded
from onnx_musco.arrays import Array
from onnx_musco.calibrate.sensitivity import Sensitivity
from onnx_musco.checkpoint import Checkpoint
from onnx_musco.costs.counted import Costs, SizeCosts
from onnx_musco.costs.sites import Site
from onnx_musco.errors import InputError
from onnx_musco.events import track
from onnx_musco.graph.builder import Builder
from onnx_musco.graph.network import Network
from onnx_musco.graph.tables import Lookup, find_tables, with_lookups
from onnx_musco.runtime.session import Session
from onnx_musco.techniques.entry import Entry, whole_number
from onnx_musco.techniques.technique import Context, Draft, FittedTechnique, Step

_RUNS = (2, 3, 4, 6, 8)
_FEWEST_ROWS = 2048
_ROWS_TRIED = 1024
_SAMPLES_COUNTED = 2048
_SAMPLES_WEIGHED = 64
# Frequent rows are stored exactly, which left about this share of the harm in all-MiniLM-L6-v2.
_LEFT_BY_EXACT_ROWS = 0.6


@dataclass(frozen=True)
class CodeTables(Step):
    """By a table's name, how many of its values share a byte."""

    name = "code_tables"
    runs: tuple[tuple[str, int], ...]

    @classmethod
    def read(cls, entry: Entry, given: Network) -> "CodeTables | None":
        example, runs = '{"name": "embeddings.weight", "values_per_byte": 4}', []
        for name, each in entry.by_name("tables", "table", example).items():
            if (run := whole_number(each.values.get("values_per_byte"))) is None:
                raise each.wrong("values_per_byte", "a whole number, such as 4")
            runs.append((name, run))
        return cls(tuple(sorted(runs))) if runs else None

    def fields(self) -> dict[str, Any]:
        return {"tables": [{"name": name, "values_per_byte": run} for name, run in self.runs]}


class TableCoding(FittedTechnique[CodeTables]):
    step, reduce = CodeTables, "tables"

    def __init__(self, context: Context, planned: Sequence[CodeTables]) -> None:
        super().__init__(context, planned)
        options, network = context.options, context.reference.network
        if options.asks_for(self.reduce) and options.measure() != "size":
            raise InputError("--reduce tables saves only bytes; use --target size")
        self._tables = find_tables(network) if planned or options.measure() == "size" else {}
        for name, run in (each for step in planned for each in step.runs):
            if name not in self._tables or network.weights[name].shape[1] % run:
                widths = ", ".join(f"{n!r} of {network.weights[n].shape[1]}" for n in self._tables)
                raise InputError(
                    f'the plan gives {name!r} the "values_per_byte" {run}, which must divide a '
                    f"table's width; the model has {widths or 'no table'}"
                )
        self._frequent = cache(self._frequent_rows)
        self._coded: dict[tuple[str, int, int], Coded] = {}

    def sites(self, costs: Costs) -> Sequence[Site]:
        if not (isinstance(costs, SizeCosts) and self.context.options.reduces(self.reduce)):
            return []
        sites = []
        for name in self._tables:
            count, width = costs.network.weights[name].shape
            runs, each = [run for run in _RUNS if not width % run], costs.value_bytes(name)
            if runs and count >= _FEWEST_ROWS:
                # A scale and a slot for each row, the exact rows, and the codebook.
                left = [count * (width / n + 5) + ENTRIES * (width * each + 4 * n) for n in runs]
                savings = count * (width * each + 4 * (each == 1)) - np.array(left)
                sites.append(Site(CodeTables.name, name, runs, savings, 0 * savings))
        return sites

    def damages(self, sites: Sequence[Site]) -> Iterator[Array]:
        reference = self.context.reference
        for site in sites:
            table = reference.network.weights[site.name]
            rows = table[:: len(table) // _ROWS_TRIED] - table.mean(axis=0)
            found = (coded(rows, run, reference.seed) for run in site.choices)
            errors = [np.square(each.rows(np.arange(len(rows))) - rows).sum() for each in found]
            yield np.array(errors) / (np.square(rows).sum() + 1e-30) * self._harm(site.name)

    def step_for(self, choices: Mapping[Site, int]) -> CodeTables:
        return CodeTables(tuple(sorted((site.name, run) for site, run in choices.items())))

    def apply(self, step: CodeTables, draft: Draft, checkpoint: Checkpoint) -> Draft:
        # Pruning may have narrowed a table, and a dropped block may have taken it along.
        widths = {n: draft.network.weights[n].shape[1] for n in find_tables(draft.network)}
        runs = {name: int(np.gcd(run, widths[name])) for name, run in step.runs if name in widths}
        forms = {name: partial(self._stored, name, run) for name, run in runs.items()}
        return replace(draft, network=with_lookups(draft.network, forms))

    def _stored(self, name: str, run: int, g: Builder) -> Lookup:
        """Each row has a slot among the offsets: 0 for the mean, or one that makes it exact."""
        table, frequent = g.weights[name], self._frequent(name)
        mean, key = table.mean(axis=0), (name, run, table.shape[1])
        if key not in self._coded:
            self._coded[key] = coded(table - mean, run, self.context.reference.seed)
        slots = np.zeros(len(table), np.uint8)
        slots[frequent] = 1 + np.arange(len(frequent))
        parts = self._coded[key]._asdict() | {"slots": slots}
        parts["offsets"] = np.vstack([mean, table[frequent] - self._coded[key].rows(frequent)])
        names = {part: g.constant(array, f"{name}/{part}") for part, array in parts.items()}

        def lookup(rows: str) -> str:
            def through(indices: str, values: str) -> str:
                found = g.Cast(g.Gather(names[indices], rows), to=TensorProto.INT32)
                return g.Gather(names[values], found)

            offsets = through("slots", "offsets")
            runs = g.like(through("codes", "codebook"), offsets)
            return g.Add(g.Mul(runs, g.Gather(names["scales"], rows)), offsets)

        return lookup

    def _frequent_rows(self, name: str) -> Array:
        reference, indices = self.context.reference, [n.input[1] for n in self._tables[name]]
        session = Session(reference.network.computing(indices), reference.device)
        seen = (session.run(b.feed).values() for b in reference.data[:_SAMPLES_COUNTED].batches(32))
        read = np.concatenate([each.ravel() for values in seen for each in values])
        rows, counts = np.unique(read % len(reference.network.weights[name]), return_counts=True)
        return np.asarray(rows[np.argsort(-counts, kind="stable")[: ENTRIES - 1]])

    def _harm(self, name: str) -> float:
        """The view's squared error, if each row had noise as large as itself. 1 if unknown."""
        reference, results = self.context.reference, [n.output[0] for n in self._tables[name]]
        sensitivity = Sensitivity(reference, reference.viewed, results, results)
        mean, total = reference.network.weights[name].mean(axis=0), 0.0
        data = reference.data[:_SAMPLES_WEIGHED]
        for batch in track(data.batches(1), "Calibrating the embeddings", len(data)):
            values, gradients = sensitivity.measure(batch)
            for result, gradient in gradients.items():
                noise = np.square(values[result] - mean).mean(axis=-1, keepdims=True)
                total += float((noise * np.square(gradient)).sum())
        return _LEFT_BY_EXACT_ROWS * (total / len(data) or 1.0)
