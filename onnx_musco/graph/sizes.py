"""Sizes as products of unknowns, and the arithmetic that graphs do on them."""

import math
import operator
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from typing import Any

Dim = tuple[str, int]
"""A tensor, and one of its axes."""


@dataclass(frozen=True)
class Size:
    """`factor` times each of `unknowns`, which are sorted."""

    factor: int
    unknowns: tuple[str, ...] = ()

    @property
    def fixed(self) -> int | None:
        """None unless it is the same in every run."""
        return None if self.unknowns else self.factor

    def over(self, other: "Size") -> "Size | None":
        """None unless it divides evenly, whatever the unknowns are."""
        mine, theirs = Counter(self.unknowns), Counter(other.unknowns)
        if not other.factor or self.factor % other.factor or theirs - mine:
            return None
        return Size(self.factor // other.factor, tuple(sorted((mine - theirs).elements())))


def product(sizes: Iterable[Size]) -> Size:
    sizes = list(sizes)
    unknowns = sorted(name for size in sizes for name in size.unknowns)
    return Size(math.prod(size.factor for size in sizes), tuple(unknowns))


@dataclass(frozen=True)
class Entry:
    """One number of a small tensor, such as a Reshape's target, and the axes that it measures.

    It is in proportion to the length of each of `factors`, and depends on `others` in some other
    way. If `positive`, it is never one of the codes 0 and -1.
    """

    size: Size | None = None
    factors: tuple[Dim, ...] = ()
    others: frozenset[Dim] = frozenset()
    positive: bool = False

    @staticmethod
    def of(value: Any) -> "Entry":
        return Entry(Size(value), positive=value > 0)

    @property
    def fixed(self) -> int | None:
        return self.size.fixed if self.size else None

    @property
    def dims(self) -> frozenset[Dim]:
        return self.others.union(self.factors)

    @property
    def is_constant(self) -> bool:
        """Whether it would stay the same even if tensors were resized."""
        return self.fixed is not None and not self.dims


def _combined(function: Callable[..., Any], *entries: Entry, positive: bool = False) -> Entry:
    values = [entry.fixed for entry in entries]
    result = Entry(positive=positive) if None in values else Entry.of(function(*values))
    return replace(result, others=frozenset[Dim]().union(*(entry.dims for entry in entries)))


def _product(left: Entry, right: Entry) -> Entry:
    if Entry.of(0) in (left, right):
        return Entry.of(0)
    size = product([left.size, right.size]) if left.size and right.size else None
    positive = left.positive and right.positive
    return Entry(size, left.factors + right.factors, left.others | right.others, positive)


def _quotient(left: Entry, right: Entry) -> Entry:
    if right == Entry.of(1):
        return left
    positive = left.positive and right.positive
    result = _combined(lambda a, b: int(Fraction(a, b)), left, right, positive=positive)
    even = left.size.over(right.size) if left.size and right.size else None
    return replace(result, size=result.size or even)


def _sum(left: Entry, right: Entry) -> Entry:
    if right == Entry.of(0):
        return left
    return _combined(operator.add, left, right, positive=left.positive and right.positive)


def _equal(left: Entry, right: Entry) -> Entry:
    if left.positive and right == Entry.of(-1):
        return Entry.of(False)
    return _combined(operator.eq, left, right)


def _chosen(condition: Entry, yes: Entry, no: Entry) -> Entry:
    if condition.is_constant:
        return yes if condition.fixed else no
    return _combined(lambda c, a, b: a if c else b, condition, yes, no)


ARITHMETIC: dict[str, Callable[..., Entry]] = {
    "Add": _sum,
    "Div": _quotient,
    "Equal": _equal,
    "Mod": partial(_combined, operator.mod),
    "Mul": _product,
    "Neg": partial(_combined, operator.neg),
    "Sub": partial(_combined, operator.sub),
    "Where": _chosen,
}
