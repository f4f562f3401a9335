"""Ranks, widths and both, at one MAC cut and without fine-tuning. Arguments are as for tasks.py."""

from tasks import UNTRAINED, measure, parser_for

CUTS = {"minilm": 3, "distilbert-all-samples": 6, "vit": 1.5, "resnet18": 3}
CASES = {
    f"{name}-{reduce}": (name, [*UNTRAINED, f"macs={cut}", "--reduce", reduce])
    for name, cut in CUTS.items()
    for reduce in ("all", "widths", "ranks")
}
CASES["minilm-on-reviews"] = ("minilm-on-reviews", [*UNTRAINED, "macs=3"])

if __name__ == "__main__":
    measure(CASES, parser_for(__doc__).parse_args())
