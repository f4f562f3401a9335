"""Top-1 points lost by ResNet-18 after fine-tuning, and the memory that ResNet-50 needs for it."""

from harness import chosen, compress, heading, parser_with, row, speedups

CASES = {
    "latency-2": ("resnet18", "--target latency=2 --threads 1 --train-time 10m"),
    "macs-3": ("resnet18", "--target macs=3 --train-time 30m"),
    "resnet50-memory": ("resnet50", "--rate 1.6 --fit weights --train-time 20s"),
}


def main():
    arguments = parser_with(__doc__, "models", "photos", "val").parse_args()
    heading("Case", "MAC cut", "Speed-up, 1 thread", "Held-out loss", "Lost", "Minutes", "Peak GB")
    for name, (network, flags) in chosen(CASES, arguments):
        model = arguments.models / f"{network}.onnx"
        run = compress(
            f"tuned-{name}", model, arguments.out, "--data", arguments.photos, *flags.split()
        )
        losses = [loss for _, loss in run.report["steps"][-1]["training"][0]["curve"]]
        lost = run.points_lost(arguments.val) if network == "resnet18" else ""
        speed = speedups([model, run.output], seconds=4)
        row(
            name,
            run.cut(),
            *speed,
            f"{losses[0]:.3f} to {min(losses):.3f}",
            lost,
            run.minutes,
            run.gigabytes,
        )


if __name__ == "__main__":
    main()
