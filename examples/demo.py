"""Estimate a mean from forged digits, which stand apart, and from forged readings, which do not."""

import cli
import style
import torch
from matplotlib.figure import Figure
from sklearn.datasets import load_digits

import torch_robust

EPS = 0.1
ESTIMATORS = {
    "plain mean": lambda x: x.mean(0),
    "pixel medians": lambda x: torch_robust.median(x, 0),
    "torch_robust": lambda x: torch_robust.mean(x, EPS),
}


def poisoned(images, brightness):
    """Stamp a cross on a tenth of the images. Real pixels run from 0 to 16."""
    diagonal = torch.eye(8, device=images.device)
    forged = images.clone()
    forged[: int(EPS * len(images))] += brightness * (diagonal + diagonal.flip(0)).flatten()
    return forged


def hidden_attack(device):
    """A fifth of a sensor's readings are forged into a long tail, which could be honest skew.

    No row stands apart. But the sensor's noise is known to be symmetric, so its mean must agree
    with the paper's smoothed median.
    """
    readings = torch.randn(2000, 2, generator=torch.Generator().manual_seed(0)).to(device)
    tail = -torch.linspace(0.005, 1, 400, device=device).log()
    readings[readings[:, 0].argsort()[:400], 0] = 2 + tail
    print("\nDistance from the true mean of 2000 readings, 20% of them forged into a long tail")
    print(f"{'plain mean':>26}{readings.mean(0).norm():16.2f}")
    for method in ("filter", "smooth"):
        print(f"{method:>26}{torch_robust.mean(readings, 0.2, method=method).norm():16.2f}")


def main():
    args = cli.parser(__doc__, "demo.png").parse_args()
    images = torch.tensor(load_digits().data, dtype=torch.float32, device=args.device)
    truth, strengths = images.mean(0), [0, 2, 4, 6, 8, 12, 16, 24, 32, 48, 64]
    errors = {
        name: [(estimate(poisoned(images, s)) - truth).norm().item() for s in strengths]
        for name, estimate in ESTIMATORS.items()
    }
    print(f"Distance from the true mean of {len(images)} digits, {EPS:.0%} of them stamped")
    print(f"{'brightness':>10}" + "".join(f"{name:>16}" for name in errors))
    for strength, *row in zip(strengths, *errors.values(), strict=True):
        print(f"{strength:>10}" + "".join(f"{error:16.2f}" for error in row))
    hidden_attack(args.device)

    figure = Figure(figsize=(9, 3.8), layout="constrained")
    axes = figure.subplot_mosaic(
        [["curve", "true mean", "plain mean"], ["curve", *list(errors)[1:]]], width_ratios=[3, 1, 1]
    )
    for name, colour in zip(errors, [style.PLAIN, style.MEDIAN, style.OURS], strict=True):
        axes["curve"].plot(strengths, errors[name], marker=".", color=colour, label=name)
    axes["curve"].set(xlabel="brightness of the stamp", ylabel="distance from the true mean")
    axes["curve"].set(title=f"Digits, {EPS:.0%} of them stamped with a cross", ylim=0)
    axes["curve"].legend()
    worst = poisoned(images, strengths[-1])
    estimates = {name: estimate(worst) for name, estimate in ESTIMATORS.items()}
    for name, image in {"true mean": truth, **estimates}.items():
        axes[name].imshow(image.view(8, 8).cpu(), cmap="gray_r", vmin=0, vmax=16)
        axes[name].set(title=name, xticks=[], yticks=[])
    cli.save(figure, args.plot)


if __name__ == "__main__":
    main()
