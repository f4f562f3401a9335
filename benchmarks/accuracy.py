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
    parser.add_argument(
        "--fits",
        nargs="+",
        choices=["data", "weights"],
        default=["data", "weights"],
        help="the weight fit alone takes its ranks from an earlier run's report in --out",
    )
    arguments = parser.parse_args()
    heading("Case", "MAC cut", "Lost", "Minutes", "Peak GB", "Lost by the weight fit")
    for name, (network, target, with_data) in chosen(CASES, arguments):
        model, by_data, by_weights = arguments.models / f"{network}.onnx", [""] * 4, ""
        if "data" in arguments.fits:
            flags = ["--target", target, "--epochs", 0] if target else []
            run = compress(
                name, model, arguments.out, *flags, *["--data", arguments.photos] * with_data
            )
            by_data = [run.cut(), run.points_lost(arguments.val), run.minutes, run.gigabytes]
        if "weights" in arguments.fits and with_data:
            flags = ["--plan", arguments.out / f"{name}.json", "--fit", "weights"]
            run = compress(f"{name}-weights", model, arguments.out, *flags)
            by_weights = run.points_lost(arguments.val)
        row(name, *by_data, by_weights)


if __name__ == "__main__":
    main()
