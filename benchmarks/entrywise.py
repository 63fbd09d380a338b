"""`entrywise_mean` on stacks of frames, beside astropy's sigma clipping."""

import warnings
from functools import partial

import torch
from astropy.stats import sigma_clip
from common import DEVICE, run, seconds

import torch_robust as tr


def _clipped(stack):
    return sigma_clip(stack.cpu().numpy(), stdfunc="mad_std", axis=0).mean(0).filled()


def entrywise():
    table = []
    for frames, share, eps in [(5, 0, 0.1), (10, 0, 0.1), (10, 0.01, 0.1), (10, 0.01, 0.2)]:
        noise = torch.randn(frames, 512, 512, device=DEVICE)
        hits = (torch.rand_like(noise) < share) * 10 ** (0.7 + 2 * torch.rand_like(noise))
        stack = noise + hits
        calls = partial(tr.entrywise_mean, stack, 0, eps), partial(_clipped, stack)
        with warnings.catch_warnings(action="ignore"):
            errors = [float((call() ** 2).mean() ** 0.5 / noise.mean(0).std()) for call in calls]
            times = seconds(*calls, budget=1)
        figures = (
            " / ".join(f"{e:.2f}" for e in errors),
            " / ".join(f"{1e3 * t:.0f}" for t in times),
        )
        table.append([f"{frames} x 512 x 512", f"{share:.0%}", eps, *figures])
    return ["stack", "hits", "eps", "error", "ms"], table


def _faulty_stacks():
    """Names and stacks, whose honest values are standard normal."""
    for frames in (3, 24):
        yield f"{frames} frames, clean", torch.randn(frames, 512, 512, device=DEVICE)
    noise = torch.randn(3, 512, 512, device=DEVICE)
    for share in (0.002, 0.02):
        hits = (torch.rand_like(noise) < share) * 20 * 16 ** torch.rand_like(noise)
        yield f"3 frames, {share:.1%} hit by 20 to 320", noise + hits
    noise = torch.randn(24, 512, 512, device=DEVICE)
    for most in (100, 10):
        clouds = (torch.rand_like(noise) < 0.25) * most * torch.rand_like(noise)
        yield f"24 frames, 25% clouded by 0 to {most}", noise + clouds


def known_noise():
    table = []
    for name, stack in _faulty_stacks():
        calls = [partial(tr.entrywise_mean, stack, 0, noise=noise) for noise in (None, 1, "shared")]
        with warnings.catch_warnings(action="ignore"):
            results = [stack.mean(0), tr.median(stack, 0), *(call() for call in calls)]
            times = seconds(*calls, budget=1)
        errors = [f"{result.square().mean().sqrt():.3f}" for result in results]
        table.append([name, *errors, " / ".join(f"{1e3 * t:.0f}" for t in times)])
    ours = ["`noise=None`", "`noise=1`", '`noise="shared"`']
    return ["stack", "plain mean", "median", *ours, "ms"], table


if __name__ == "__main__":
    run([entrywise, known_noise])
