"""One budget for the whole model against one rate for every layer, without fine-tuning.

The uniform rate runs first, and the budget is then given the MAC cut that it reached.
"""

import samples
from harness import chosen, compress, heading, parser_with, row, some_photos

import onnx_musco

CASES = {"resnet18": 2.4, "resnet50": 1.8, "minilm": 1.5}


def main():
    arguments = parser_with(__doc__, "models", "photos", "val").parse_args()
    heading("Model", "Ranks", "MAC cut", "Output error, %", "Lost", "Minutes", "Peak GB")
    for name, rate in chosen(CASES, arguments):
        model, data = (
            arguments.models / f"{name}.onnx",
            some_photos(arguments.photos, 200, arguments.out),
        )
        if name == "minilm":
            model, data = samples.minilm(arguments.out, count=400)
        flags = [model, arguments.out, "--data", data, "--epochs", 0]
        uniform = compress(f"uniform-{name}", *flags, "--rate", rate)
        budget = compress(f"budget-{name}", *flags, "--target", f"macs={uniform.cut():.3f}")
        scores = [uniform.score, budget.score]
        if name != "minilm":
            scores = onnx_musco.evaluate([model, uniform.output, budget.output], arguments.val)[
                "models"
            ][1:]
        for ranks, run, score in zip(("uniform", "budget"), (uniform, budget), scores):
            lost = score["drop"]["value"] if score["metric"] == "top1" else ""
            row(
                name,
                ranks,
                run.cut(),
                100 * score["output_error"],
                lost,
                run.minutes,
                run.gigabytes,
            )


if __name__ == "__main__":
    main()
