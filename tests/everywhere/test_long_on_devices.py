"""Long samples and large batches take the CPU's steps on every device, in bounded memory."""

import math

import pytest
import torch
from costs import Costs
from helpers import close
from simulated import Accelerator

import torch_robust as tr
from torch_robust import metrics
from torch_robust._backend import memory
from torch_robust._filter import draw, long_samples

N = 3000


@pytest.fixture
def short_draws(monkeypatch):
    """So that a few thousand rows are long."""
    monkeypatch.setattr(long_samples, "FEWEST_ROWS", 1280)


def seeded():
    return torch.Generator().manual_seed(0)


def tailed(d):
    return torch.distributions.StudentT(3.0).sample((N, d))


def faulty(d):
    x = torch.randn(N, d)
    x[:10] += 12 / math.sqrt(d)
    x[10], x[11] = math.nan, 1e30
    return x


def skewed(d):
    """The CPU searches these once. A device searches twice, and must ignore what it then saw."""
    return torch.randn(N, d).mul(0.8).exp()


@pytest.mark.usefixtures("short_draws")
@pytest.mark.parametrize(
    ("kind", "fit", "sample", "d"),
    [
        ("cuda", tr.fit_cov, tailed, 4),
        ("mps", tr.fit_mean, faulty, 5),
        ("cuda", tr.fit_mean, skewed, 5),
        ("mps", tr.fit_cov, faulty, 12),  # too many columns to search the subsample
        ("cuda", tr.fit_mean, tailed, 1),
    ],
)
def test_a_generator_gives_the_same_rows_with_few_reads_or_none(kind, fit, sample, d):
    x = sample(d)
    expected = fit(x, generator=seeded())
    with Accelerator(kind) as device:
        x = x.to(kind)
        results = [fit(x, generator=seeded())]
        assert device.reads <= 10
        if kind == "cuda":
            with device.capture():
                results.append(fit(x, generator=device.generator(0)))
        for found in results:
            assert torch.equal(found.inliers.cpu(), expected.inliers)
            close(found.location.cpu(), expected.location)


@pytest.mark.usefixtures("short_draws")
def test_the_default_draw_on_a_device_is_a_secret_that_only_some_give_up(monkeypatch):
    x = torch.randn(N, 2)
    finite = torch.ones(N, dtype=torch.bool)
    on_cpu = draw.drawn_rows(x, finite, 100, None)

    def picks(x):
        return draw.drawn_rows(x.to("cuda"), finite.to("cuda"), 100, None).cpu()

    with Accelerator("cuda"):
        first = picks(x)
        assert torch.equal(first, picks(x))
        others = [on_cpu, picks(x.index_fill(0, torch.tensor([5]), math.nan))]
        monkeypatch.setattr(draw, "SECRET", draw.SECRET + 1)
        assert all((first == other).sum() < 25 for other in (*others, picks(x)))

        monkeypatch.setattr(torch, "are_deterministic_algorithms_enabled", lambda: True)
        assert torch.equal(picks(x), on_cpu)


@pytest.mark.usefixtures("short_draws")
def test_a_metric_draws_alike_in_every_process():
    x = tailed(2)
    with Accelerator("cuda"):
        metric = metrics.RobustMean().to("cuda")
        metric.update(x.to("cuda"))
        close(metric.compute().cpu(), tr.mean(x))


@pytest.mark.parametrize("fit", [tr.fit_mean, tr.fit_cov])
@pytest.mark.parametrize("shape", [(5, 40, 6), (5, 12, 30)])
def test_blocks_change_nothing(path, fit, shape, monkeypatch):
    x, mask = torch.randn(shape), torch.rand(shape[:-1]) < 0.9
    x[:, 0, 0] += torch.tensor([0, 30, 0, 1e9, 15])

    def results():
        rows = x.clone().requires_grad_()
        found = fit(rows, mask=mask)
        return found, torch.autograd.grad(found[-4].square().sum(), rows)

    expected = results()
    monkeypatch.setattr(memory, "SPARE_BYTES", 2**14)
    torch.testing.assert_close(results(), expected, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(
    ("estimate", "shape", "precision", "traffic"),
    [
        (tr.mean, (10**6, 64), "highest", 60),
        (tr.cov, (10**6, 64), "highest", 60),
        (tr.mean, (10**7, 3), "high", math.inf),
        (tr.cov, (1024, 128, 64), "highest", math.inf),
        (tr.mean, (4096, 32, 512), "highest", math.inf),
    ],
)
def test_memory_and_traffic(estimate, shape, precision, traffic):
    x, before = torch.empty(shape, device="meta"), torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision(precision)
    try:
        with Costs() as costs:
            estimate(x)
    finally:
        torch.set_float32_matmul_precision(before)
    assert 0 < costs.peak <= 2 * x.nbytes + 2**28
    assert x.nbytes < costs.traffic <= traffic * x.nbytes


def test_costs_are_counted_as_by_hand():
    x = torch.empty(1000, 10, device="meta")
    with Costs() as costs:
        (x.T * 2).abs_().sum(0) + 1
    assert (costs.launches, costs.peak, costs.traffic) == (4, 44_000, 212_000)
