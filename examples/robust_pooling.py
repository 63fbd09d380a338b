"""Train a classifier of sets through the mean, the median and two methods of the robust mean.

This is the code of docs/tutorials/pooling.md, which shows it by its numbered comments. The data is
scikit-learn's copy of the UCI handwritten digits (E. Alpaydin).
"""

import cli
import matplotlib.pyplot as plt
import style
import torch
from sklearn.datasets import load_digits
from torch import nn

import torch_robust

options = cli.parser(__doc__, "robust_pooling.png")
options.add_argument("--steps", type=int, default=150, help="training steps")
options.add_argument("--seeds", type=int, default=3, help="models to train with each layer")
options.add_argument("--gains", type=float, nargs="+", default=[10], help="to train at, in turn")
args = options.parse_args()
if args.seeds < 1:
    options.error(f"--seeds must be positive, got {args.seeds}")

# 1. Make the sets.
MEMBERS, CORRUPTED = 20, 4
digits = load_digits()
images, labels = torch.tensor(digits.data).float() / 16, torch.tensor(digits.target)
training, held_out = (images[:1300], labels[:1300]), (images[1300:], labels[1300:])


def sets(images, labels, count, gain):
    """Sets of shape `(count, MEMBERS, 64)`, and the digit that each shows."""
    classes = torch.randint(10, (count,))
    members = torch.multinomial((labels == classes[:, None]).float(), MEMBERS, replacement=True)
    x = images[members] + 0.3 * torch.randn(count, MEMBERS, 64)
    x[:, :CORRUPTED] = gain * images[torch.randint(len(images), (count, CORRUPTED))]
    return x.to(args.device), classes.to(args.device)


# 2. Choose the pooling layers.
class MeanPool(nn.Module):
    def forward(self, x):
        return x.mean(-2)


class MedianPool(nn.Module):
    def forward(self, x):
        return x.median(-2).values


eps = CORRUPTED / MEMBERS
pools = {
    "plain mean": MeanPool(),
    "torch.median": MedianPool(),
    "torch_robust, filter": torch_robust.SmoothedMedianMean(eps),
    "torch_robust, smooth": torch_robust.SmoothedMedianMean(eps, method="smooth"),
}


# 3. Train through them.
def trained(pool, seed):
    torch.manual_seed(seed)
    encoder = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 16))
    model = nn.Sequential(encoder, pool, nn.Linear(16, 10)).to(args.device)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.01)
    for step in range(args.steps):
        x, classes = sets(*training, count=32, gain=args.gains[step % len(args.gains)])
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(x), classes).backward()
        optimizer.step()
    return model.requires_grad_(False)


models = {name: [trained(pool, seed) for seed in range(args.seeds)] for name, pool in pools.items()}

# 4. Test at other gains.
gains = [1, 3, 10, 30, 100, 300]
torch.manual_seed(99)
tests = [sets(*held_out, count=300, gain=gain) for gain in gains]
print(f"{'gain':22}", *(f"{gain:4}" for gain in gains))

figure, ax = plt.subplots(figsize=(6.5, 4), layout="constrained")
for name, colour in zip(pools, [style.PLAIN, style.MEDIAN, style.OURS, style.SMOOTH], strict=True):
    right = [[model(x).argmax(1) == classes for x, classes in tests] for model in models[name]]
    scores = torch.tensor([[answers.float().mean() for answers in row] for row in right])
    print(f"{name:22}", *(f"{score:.2f}" for score in scores.mean(0)))
    ax.semilogx(gains, scores.mean(0), marker="o", color=colour, label=name)
    ax.fill_between(gains, scores.amin(0), scores.amax(0), color=colour, alpha=0.2, linewidth=0)
ax.set(xlabel="gain of the corrupted members", ylabel="test accuracy", ylim=(0, 1.02))
ax.set_xticks(gains, gains)
ax.legend()
cli.save(figure, args.plot)

# 5. See what the filter left out.
encoder = models["torch_robust, filter"][0][0]
kept = [torch_robust.fit_mean(encoder(x), eps).inliers[:, :CORRUPTED] for x, _ in tests]
print(f"{'gain':22}", *(f"{gain:4}" for gain in gains))
print(f"{'corrupted, yet kept':22}", *(f"{flags.float().mean():.2f}" for flags in kept))
