"""One budget for the whole model against one rate for every layer, without fine-tuning.

The uniform rate runs first, and the budget is then given the MAC cut that it reached. Both are
scored on the same held-out samples.
"""

import samples
from harness import chosen, compress, heading, parser_with, row, some_photos

CASES = {"resnet18": 2.4, "resnet50": 1.8, "minilm": 1.5}


def main():
    arguments = parser_with(__doc__, "models", "photos").parse_args()
    heading("Model", "Ranks", "MAC cut", "Output error, %", "Minutes", "Peak GB")
    for name, rate in chosen(CASES, arguments):
        if name == "minilm":
            model, data = samples.minilm(arguments.out, count=400)
        else:
            model = arguments.models / f"{name}.onnx"
            data = some_photos(arguments.photos, 200, arguments.out)
        flags = [model, arguments.out, "--data", data, "--epochs", 0]
        uniform = compress(f"uniform-{name}", *flags, "--rate", rate)
        budget = compress(f"budget-{name}", *flags, "--target", f"macs={uniform.cut():.3f}")
        for ranks, run in (("uniform", uniform), ("budget", budget)):
            error = 100 * run.score["output_error"]
            row(name, ranks, run.cut(), error, run.minutes, run.gigabytes)


if __name__ == "__main__":
    main()
