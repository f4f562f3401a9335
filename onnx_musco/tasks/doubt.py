"""The doubt that a task raises where the labels do not suit the original."""

from typing import Any


def near_chance(is_low: Any, score: str, labels: str = "labels") -> str | None:
    cause = f"the preprocessing or the {labels} are probably wrong"
    return f"the original scores {score}, near chance: {cause}" if is_low else None
