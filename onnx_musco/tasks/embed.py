"""Embeddings: vectors that are compared by their cosine."""

import re
from collections.abc import Sequence
from itertools import starmap

import numpy as np

from onnx_musco.arrays import Array
from onnx_musco.data.dataset import Shown
from onnx_musco.data.truth import Pooling
from onnx_musco.events import warn
from onnx_musco.graph.builder import Builder
from onnx_musco.runtime.timing import Interval
from onnx_musco.tasks.doubt import near_chance
from onnx_musco.tasks.evidence import HUGE, Evidence
from onnx_musco.tasks.intervals import complement, from_resamplings, resamplings
from onnx_musco.tasks.nodes import NodeRunner, Term, channels_last, mask_weights, spread_of
from onnx_musco.tasks.task import Allowance, Answer, Compared, Outputs, Rating, Task, Typical

_NAMES = re.compile("embed|hidden_state|feature|pooled|pooler", re.IGNORECASE)
_POOLING = ("GlobalAveragePool", "GlobalMaxPool", "ReduceMean", "BatchNormalization")
_NARROWEST = 64
_NEIGHBOURS = 10
_MOST_COMPARED = 1000
_FEWEST_COMPARED = 8
_SURELY_CORRELATED = 20.0
# Some users read single tokens, such as the first.
_TOKENS_WEIGHT = 0.3


class _Tower:
    """One output, read as vectors of length 1."""

    def __init__(self, evidence: Evidence, name: str) -> None:
        self._name, self._shape, self._mask = name, evidence.shape(name), evidence.mask_for(name)
        self._axis = 1 if len(self._shape) == 4 else -1
        stated = evidence.data.pooling
        self.pooling = stated if len(self._shape) == 3 else Pooling(width=stated.width)
        for step in self.pooling.later:
            warn(f"modules.json states {step}, which is not applied; export the model with it")
        self.run = NodeRunner([name, *filter(None, [self._mask])], lambda g: self._nodes(g)[:1])
        pooled = np.concatenate([self.run(each)[0] for each in evidence.samples(name)])
        # Vectors that share a large part differ by little, and that little has to survive.
        self._distance = max(float(np.sqrt(pooled.var(axis=0).sum())), 0.1)
        rows = evidence.rows(name, self._axis)
        self._tokens_norm = spread_of(rows) * (rows.size / len(pooled)) ** 0.5

    def view(self, g: Builder) -> list[Term]:
        pooled, tokens, mask = self._nodes(g)
        return [
            Term(pooled, g.constant(1 / self._distance)),
            Term(tokens, g.Mul(mask, _TOKENS_WEIGHT / self._tokens_norm)),
        ]

    def _nodes(self, g: Builder) -> tuple[str, str, str]:
        """Append nodes for the unit vectors, (rows, width), the tokens' vectors, and their mask."""
        tokens = channels_last(g, self._name, self._shape, self._axis)
        mask = mask_weights(g, self._mask)
        vectors = _pool(g, tokens, mask, self.pooling)
        length = g.Sqrt(g.Add(g.sum(g.Mul(vectors, vectors), [1]), 1e-20))
        return g.Div(vectors, length), tokens, mask


class Embed(Task[Compared]):
    name, label_kind = "embed", "pairs"
    default_limit = Allowance(error=0.5, without_labels=22.0, surely={"spearman": 1.0})
    ruin = Allowance(without_labels=50.0, surely={"spearman": 8.0})
    typical = Typical(0.17, 0.7, 22)

    def __init__(self, evidence: Evidence, names: list[str], why: str, sure: bool) -> None:
        """The first of the `names` is the main tower's."""
        self._towers = {name: _Tower(evidence, name) for name in names}
        self.outputs = self.alike = names
        self.viewed = [name for name in names if name in evidence.ends]
        self.reason, self.sure = f"output {names[0]!r} {why}", sure
        pooling = self._towers[names[0]].pooling
        if pooling != Pooling() and len(evidence.shape(names[0])) == 3:
            self.reason += f", read by {' and '.join(pooling.modes)} pooling"
        self.reason += f", cut to {pooling.width} values" * bool(pooling.width)
        self.reason += "".join(f", and {other!r} is another tower's" for other in names[1:])

    @classmethod
    def recognize(cls, evidence: Evidence, forced: bool) -> "Embed | None":
        found = []
        for name in evidence.real_outputs():
            shape = evidence.shape(name)
            axis = 1 if len(shape) == 4 else -1
            vector = len(shape) == 2 or (len(shape) == 4 and shape[2:] == (1, 1))
            fits = (vector or len(shape) == 3) and shape[axis] > 1
            if not (fits and evidence.is_fixed(name, axis)):
                continue
            norms = np.linalg.norm(evidence.rows(name, axis), axis=1)
            wide = shape[axis] >= _NARROWEST
            if vector and shape[axis] > 4 and np.allclose(norms, 1, atol=0.01):
                found.append((0, name, "has length 1", True))
            elif _NAMES.search(name):
                rank = 3 if "pooler" in name else 1 if vector else 2
                found.append((rank, name, "is named as an embedding", True))
            elif wide and not vector and evidence.last_operator(name) == "LayerNormalization":
                found.append((4, name, "looks like token embeddings", False))
            elif forced or (wide and vector and evidence.last_operator(name) in _POOLING):
                found.append((5, name, "looks like an embedding", False))
        if not found:
            return None
        (_, name, cause, sure), *others = sorted(found, key=lambda each: each[0])
        # CLIP embeds texts and images, each by layers of its own, and both have to survive.
        names = [name]
        for _, other, _, named in others:
            own = evidence.network.computing([other]).producers.keys()
            if named and own.isdisjoint(evidence.network.computing(names).producers):
                names.append(other)
        has_logits = any("logit" in each.lower() for each in evidence.outputs)
        return cls(evidence, names, cause, sure and (forced or not has_logits))

    def view(self, g: Builder) -> list[Term]:
        return [term for name in self.viewed for term in self._towers[name].view(g)]

    def read(self, outputs: Outputs) -> list[list[Array]]:
        """For each row, each tower's (vectors, width). The main tower has one vector a row."""
        towers = [tower.run(outputs)[0] for tower in self._towers.values()]
        count = len(towers[0])
        return [[vectors[row::count] for vectors in towers] for row in range(count)]

    def against_original(self, rows: Sequence[Compared]) -> Rating | None:
        if len(rows) < _FEWEST_COMPARED:
            return None
        before, after = (map(np.concatenate, zip(*side)) for side in list(zip(*rows))[:2])
        towers = (each for each in zip(before, after) if len(each[0]) >= _FEWEST_COMPARED)
        value = min(starmap(_neighbours_kept, towers), key=lambda each: each.value)
        return Rating("neighbours", value, complement(value))

    def against_labels(self, rows: Sequence[Compared]) -> Rating | None:
        pairs: dict[tuple[int, float], list[Compared]] = {}
        for row in (row for row in rows if row.label and np.isfinite(row.label[1])):
            pairs.setdefault(row.label, []).append(row)
        table = [
            (a.label[1], _cosine(a.before, b.before), _cosine(a.after, b.after))
            for a, b in (pair for pair in pairs.values() if len(pair) == 2)
        ]
        return rate_pairs(np.array(table))

    def harm(self, row: Compared) -> float:
        return 1 - _cosine(row.before, row.after)

    def show(self, wanted: Outputs, got: Outputs, sample: Shown) -> tuple[Answer, Answer]:
        both = self.read(wanted)[0], self.read(got)[0]
        first, second = (", ".join(f"{v:.3f}" for v in e[0][0, :4]) + ", ..." for e in both)
        text = f"{second}\ncosine with the original: {_cosine(*both):.4f}"
        return Answer(first, sample.picture), Answer(text, sample.picture)


def _cosine(first: list[Array], second: list[Array]) -> float:
    """Of two rows, by the main tower."""
    return float(first[0][0] @ second[0][0])


def _neighbours_kept(before: Array, after: Array) -> Interval:
    """From (samples, width) vectors."""
    step = len(before) // (_MOST_COMPARED + 1) + 1
    before, after = _similarities(before[::step]), _similarities(after[::step])
    count = int(np.clip(len(before) // 20, 1, _NEIGHBOURS))
    nearest = np.argsort(-after, axis=1)[:, :count]
    # Ties, as among repeated samples, count as kept.
    least = -np.partition(-before, count - 1, axis=1)[:, count - 1, None] - 1e-6
    kept = np.mean(np.take_along_axis(before, nearest, 1) >= least, axis=1)
    return from_resamplings(100 * resamplings(len(kept)).astype(float) @ kept / len(kept))


def _pool(g: Builder, tokens: str, mask: str, pooling: Pooling) -> str:
    """As Sentence Transformers does: from (rows, tokens, width) to (rows, width)."""
    mask = g.Expand(mask, g.Concat(g.Shape(tokens, end=2), [1], axis=0))
    place = g.Mul(g.CumSum(mask, 1), mask)
    kept = g.real(g.Greater(place, float(pooling.skipped)))
    weights = {
        "cls": g.real(g.Equal(place, pooling.skipped + 1.0)),
        "lasttoken": g.real(g.Equal(place, g.sum(mask, [1]))),
        "weightedmean": g.Mul(place, kept),
    }

    def by(mode: str) -> str:
        if mode == "max":
            return g.ReduceMax(g.Where(g.Greater(kept, 0.0), tokens, -HUGE), [1], keepdims=0)
        weight = weights.get(mode, kept)
        total = g.Max(g.sum(weight, [1], keepdims=0), 1.0)
        divisor = g.Sqrt(total) if mode == "mean_sqrt_len_tokens" else total
        return g.Div(g.sum(g.Mul(tokens, weight), [1], keepdims=0), divisor)

    vectors = g.Concat(*map(by, pooling.modes), axis=1)
    return g.sliced(vectors, 1, 0, pooling.width) if pooling.width else vectors


def rate_pairs(table: Array) -> Rating | None:
    """Each row has a pair's score, and its similarity before and after."""
    if len(table) < 3 or not np.ptp(table, axis=0)[:2].all():
        return None
    from scipy.stats import rankdata  # It takes a second to import.

    drawn = (table.repeat(counts.astype(int), axis=0) for counts in resamplings(len(table)))
    with np.errstate(all="ignore"):
        before, after = np.array(
            [100 * np.corrcoef(rankdata(each, axis=0).T)[0, 1:] for each in drawn]
        ).T
    after = np.nan_to_num(after)
    # Two standard errors above no correlation, but few pairs alone are no reason for doubt.
    is_low = before[0] < min(200 / len(table) ** 0.5, _SURELY_CORRELATED)
    doubt = near_chance(is_low, f"{before[0]:.1f} Spearman", "pairs' scores")
    value, drop = from_resamplings(after), from_resamplings(before - after)
    return Rating("spearman", value, drop, doubt=doubt)


def _similarities(vectors: Array) -> Array:
    similarities = vectors @ vectors.T
    np.fill_diagonal(similarities, -np.inf)
    return np.asarray(similarities)
