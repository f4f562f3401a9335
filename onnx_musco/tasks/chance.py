"""The doubt that every task raises where its labels do not suit the original."""


def near_chance(score: str, labels: str = "labels") -> str:
    return (
        f"the original scores {score}, near chance: "
        f"the preprocessing or the {labels} are probably wrong"
    )
