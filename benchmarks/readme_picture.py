"""Draws the README's table of results. Run it after changing that table."""

from pathlib import Path

from bar_chart import bar_chart

ROOT = Path(__file__).parent.parent


def picture(readme):
    bars = {}
    for line in readme.splitlines():
        if line.startswith("|") and "×" in line:
            model, *_, stock_speed, stock_lost, speed, lost = line.strip("| ").split(" | ")
            name = model.partition(",")[0]
            bars[f"{name}, INT8 alone"] = stock_speed, stock_lost
            bars[f"{name}, ours"] = speed, lost
    columns = dict(zip(("Speed-up on one thread", "Lost, in its metric"), zip(*bars.values())))
    return bar_chart(list(bars), columns, list(bars)[1::2])


if __name__ == "__main__":
    drawn = picture((ROOT / "README.md").read_text(encoding="utf-8"))
    (ROOT / "docs" / "results.svg").write_text(drawn, encoding="utf-8")
