"""Top-1 points lost without fine-tuning, beside the paper's weight fit at the same ranks."""

from harness import chosen, compress, heading, parser_with, row

CASES = {
    "resnet18-2": ("resnet18", "macs=2", True),
    "resnet18-3": ("resnet18", "macs=3", True),
    "resnet50-1.6": ("resnet50", "macs=1.6", True),
    "resnet18-no-data": ("resnet18", "macs=1.5", False),
    "resnet18-plain": ("resnet18", None, False),
}


def main():
    parser = parser_with(__doc__, "models", "photos", "val")
    parser.add_argument("--no-weights-column", action="store_true")
    arguments = parser.parse_args()
    heading("Case", "MAC cut", "Lost", "Lost by the weight fit", "Minutes", "Peak GB")
    for name, (network, target, with_data) in chosen(CASES, arguments):
        model = arguments.models / f"{network}.onnx"
        flags = ["--target", target, "--epochs", 0] if target else []
        run = compress(
            name, model, arguments.out, *flags, *(["--data", arguments.photos] * with_data)
        )
        by_weights = "not run"
        if with_data and not arguments.no_weights_column:
            flags = ["--plan", run.output.with_suffix(".json"), "--fit", "weights"]
            by_weights = compress(f"{name}-weights", model, arguments.out, *flags).points_lost(
                arguments.val
            )
        row(name, run.cut(), run.points_lost(arguments.val), by_weights, run.minutes, run.gigabytes)


if __name__ == "__main__":
    main()
