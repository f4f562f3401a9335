"""Reranking: one score for a query and a candidate, judged by the order within each query."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from onnx_musco.arrays import Array
from onnx_musco.data.dataset import Batch, Dataset, Shown
from onnx_musco.data.text.feeds import role_of
from onnx_musco.graph.builder import Builder
from onnx_musco.tasks.class_scores import logits_of
from onnx_musco.tasks.doubt import near_chance
from onnx_musco.tasks.embed import rate_pairs
from onnx_musco.tasks.evidence import Evidence
from onnx_musco.tasks.intervals import complement, mean_of
from onnx_musco.tasks.nodes import Term, log_odds, spread_of
from onnx_musco.tasks.task import Allowance, Answer, Outputs, Rating, Task, Typical

_PLACES = 10
_PAIRS_SCANNED = 2000


class _Pair(NamedTuple):
    """`grade` is NaN if there is none."""

    query: Hashable
    grade: float
    before: float
    after: float


class Rank(Task[_Pair]):
    name, label_kind = "rank", "grades"
    default_limit = Allowance(0.25, 5.0, surely={"mrr": 1.0, "ndcg": 1.0, "spearman": 1.0})
    ruin = Allowance(0.7, 25.0, surely={"mrr": 10.0, "ndcg": 10.0, "spearman": 8.0})
    typical = Typical(0.1, 1.0, 3)

    def __init__(self, evidence: Evidence, output: str, sure: bool) -> None:
        self.reason, self.sure = f"output {output!r} is one score for each pair of texts", sure
        self._stands_for(evidence, output)
        self._is_probability = evidence.last_operator(output) == "Sigmoid"
        scores = np.concatenate(list(map(np.ravel, evidence.values[output])))[:, None]
        self._spread = spread_of(logits_of(scores) if self._is_probability else scores)

    @classmethod
    def recognize(cls, evidence: Evidence, forced: bool) -> "Rank | None":
        rows = evidence.data.rows_a_sample
        single = [
            name
            for name in evidence.real_outputs()
            if all(value.size == rows for value in evidence.values[name])
        ]
        if not single or forced:
            return cls(evidence, single[0], True) if single else None
        queries = [query for feed in evidence.feeds for query in queries_of(feed)]
        if not all(queries) or len({query[-1] for query in queries}) != 1:
            return None
        batches = evidence.data[:_PAIRS_SCANNED].batches(1)
        queries = [queries_of(batch.feed)[0] for batch in batches]
        has_lists = 2 * len(set(queries)) <= len(queries) or rows > 1
        # Labelled pairs that share no query are a classifier's, as of duplicate questions.
        return cls(evidence, single[0], has_lists) if has_lists or evidence.labels is None else None

    def query_of(self, feed: Outputs) -> Hashable:
        return next(iter(queries_of(feed)), None)

    def view(self, g: Builder) -> list[Term]:
        # Candidates that a sigmoid presses together still have an order.
        scores = (log_odds(g, name) if self._is_probability else name for name in self.viewed)
        return [Term(g.Reshape(each, [-1, 1]), g.constant(1 / self._spread)) for each in scores]

    def compare(self, wanted: Outputs, got: Outputs, batch: Batch, data: Dataset) -> list[_Pair]:
        before, after = (each[self.outputs[0]].ravel().tolist() for each in (wanted, got))
        grades = np.array(data.labels_of(batch, len(before)), float).tolist()
        queries = queries_of(batch.feed) or [()] * len(before)
        return [_Pair(*row) for row in zip(queries, grades, before, after)]

    def against_original(self, rows: Sequence[_Pair]) -> Rating | None:
        if lists := _lists(rows):
            ranks = [_reciprocal_rank(old == old.max(), new) for _, old, new in lists]
            lost = mean_of(1 - np.array(ranks))
            return Rating("mrr_to_original", complement(lost), lost)
        rating = rate_pairs(np.array([(row.before, row.before, row.after) for row in rows]))
        return rating and replace(rating, metric="spearman_to_original", doubt=None)

    def against_labels(self, rows: Sequence[_Pair]) -> Rating | None:
        graded = [row for row in rows if np.isfinite(row.grade)]
        if not (lists := [each for each in _lists(graded) if np.ptp(each[0])]):
            return rate_pairs(np.array([row[1:] for row in graded]))
        is_binary = len({row.grade for row in graded}) == 2
        metric, rate = ("mrr", _reciprocal_rank) if is_binary else ("ndcg", _ndcg)
        random = np.random.default_rng(0).random
        before, after, blind = np.transpose(
            [
                [rate(grades - grades.min(), scores) for scores in (old, new, random(len(old)))]
                for grades, old, new in lists
            ]
        )
        # Two standard errors above a random order, but few queries alone are no reason for doubt.
        lead = before - blind
        is_low = lead.mean() < min(2 * lead.std() / len(lead) ** 0.5, (1 - blind.mean()) / 3)
        doubt = near_chance(is_low, f"{100 * before.mean():.1f} {metric}", "grades")
        return Rating(metric, mean_of(after), mean_of(before - after), doubt=doubt)

    def harm(self, row: _Pair) -> float:
        return abs(row.before - row.after)

    def answer(self, outputs: Outputs, sample: Shown) -> Answer:
        return Answer(f"score {outputs[self.outputs[0]].flat[0]:.3f}")


def queries_of(feed: Outputs) -> list[tuple[int, ...]]:
    """Each row's tokens up to its first separator, which is the token that also ends the pair.

    They are empty for a single text, and there are no rows if the inputs are not tokens.
    """
    parts = {role_of(n): a for n, a in feed.items() if a.ndim == 2 and a.dtype.kind in "iub"}
    ids = parts.get("ids")
    if ids is None or (mask := parts.get("mask", ids >= 0)).shape != ids.shape:
        return []
    rows = (row[used != 0].tolist() for row, used in zip(ids, mask))
    return [tuple(r[: r.index(r[-1]) + 1] if r and r[-1] in r[:-1] else ()) for r in rows]


def _lists(rows: Sequence[_Pair]) -> list[Array]:
    """For each query, (3, candidates): grades, and scores before and after.

    There are none if most queries have one candidate. Then all pairs are ranked as one list.
    """
    by_query: dict[Hashable, list[tuple[float, float, float]]] = {}
    for row in rows:
        by_query.setdefault(row.query, []).append(row[1:])
    lists = [np.transpose(each) for query, each in by_query.items() if query and len(each) > 1]
    return lists if 2 * len(lists) > len(by_query) else []


def _in_order(grades: Array, scores: Array) -> Array:
    """The worse of two that tie comes first, so that a constant score earns nothing."""
    return np.asarray(grades[np.lexsort((grades, -scores))])


def _reciprocal_rank(grades: Array, scores: Array) -> float:
    return 1 / (1 + int(np.argmax(_in_order(grades, scores) > 0)))


def _ndcg(grades: Array, scores: Array) -> float:
    discounts = 1 / np.log2(np.arange(min(len(grades), _PLACES)) + 2)
    found, ideal = (_in_order(grades, by)[:_PLACES] @ discounts for by in (scores, grades))
    return float(found / ideal)
