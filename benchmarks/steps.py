"""The paper's main claim: several steps against one, at equal final ranks and training time.

The steps run first. Their report is then the plan of a run that goes there at once.
"""

import itertools
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from harness import chosen, compress, heading, parser_with, points_lost, row, some_photos

EXAMPLE = Path(__file__).parent.parent / "models"
STEPS = 3


@dataclass(frozen=True)
class Setting:
    seeds: int
    train_time: str
    rate: float
    weaken: float
    method: str


SETTINGS = {
    "cnn": Setting(3, "12s", 2.0, 0.35, "auto"),
    "resnet18": Setting(1, "6m", 1.35, 0.15, "tucker2"),
}
CASES = {
    "-".join(case): case
    for case in itertools.product(SETTINGS, ("evbmf", "fixed"), ("weights", "data"))
}


def files(network, arguments):
    if network == "cnn":
        return [EXAMPLE / f"fashion_{name}" for name in ("cnn.onnx", "train.npz", "val.npz")]
    photos = some_photos(arguments.photos, 400, arguments.out)
    return arguments.models / f"{network}.onnx", photos, arguments.val


def main():
    arguments = parser_with(__doc__, "models", "photos", "val").parse_args()
    pairs = itertools.product(("Lost", "Output error, %", "Minutes"), (f"{STEPS} steps", "1 step"))
    heading("Case", "MAC cut", *map(", ".join, pairs))
    for name, (network, rule, fit) in chosen(CASES, arguments):
        (model, data, val), setting = files(network, arguments), SETTINGS[network]
        ranks = ["--rate", setting.rate] if rule == "fixed" else ["--weaken", setting.weaken]
        ranks += ["--method", setting.method, "--steps", STEPS]
        results = []
        for seed in range(setting.seeds):
            flags = [model, arguments.out, "--data", data, "--fit", fit, "--seed", seed]
            flags += ["--train-time", setting.train_time]
            several = compress(f"steps-{name}", *flags, *ranks)
            one = compress(f"step-{name}", *flags, "--plan", several.output.with_suffix(".json"))
            if one.report["after"]["macs"] != several.report["after"]["macs"]:
                raise SystemExit(f"{name}: the two runs did not end at the same ranks")
            runs = (several, one)
            results.append(
                [one.cut(), *points_lost(model, [run.output for run in runs], val)]
                + [100 * run.score["output_error"] for run in runs]
                + [run.minutes for run in runs]
            )
        row(name, *np.mean(results, axis=0))


if __name__ == "__main__":
    main()
