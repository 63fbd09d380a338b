"""The smooth method as a layer: continuous, differentiable, and made of plain operations."""

import math
from functools import partial

import pytest
import torch
from costs import Costs
from helpers import BAD_VALUES, close, compiles, poisoned, tail_attack
from simulated import Accelerator
from torch.autograd import gradcheck, gradgradcheck

import torch_robust as tr
from torch_robust._smooth.api import smooth_cov, smooth_mean

LAYERS = {
    "mean": tr.SmoothedMedianMean(0.2, method="smooth"),
    "cov": tr.MADCovariance(0.2, method="smooth"),
}
layers = pytest.mark.parametrize("layer", LAYERS.values(), ids=list(LAYERS))
shapes = pytest.mark.parametrize(("n", "d"), [(30, 1), (30, 3), (12, 20)])


def attacked(n, d):
    """Rows of which some fade in part, and some are trimmed."""
    x = torch.randn(n, d, dtype=torch.float64)
    x[: n // 5, 0] += 2 + d**0.5 + torch.arange(n // 5)
    return x


def gradient(layer, x, *mask):
    x = x.detach().requires_grad_()
    return torch.autograd.grad(layer(x, *mask).sum(), x)[0]


@layers
@shapes
def test_order_shift_and_scale(layer, n, d, path):
    x, power = attacked(n, d), 1 + isinstance(layer, tr.MADCovariance)
    expected = layer(x)
    close(layer(x[torch.randperm(n)]), expected)
    close(layer(x + 1e3), expected + 1e3 * (power == 1))
    for scale in (-3, 1e-100, 1e100):
        close(layer(scale * x) / scale**power, expected)
    for scale in (1e-30, 1e30) if power == 1 else (1e-15, 1e15):
        close(layer(scale * x.float()) / scale**power, expected, atol=2e-3, rtol=2e-3)


@layers
@pytest.mark.parametrize("d", [1, 2, 40])
def test_no_jump_as_a_group_moves_out(layer, d):
    """The steepest place is magnified ten times, and again. A jump would stay as large."""
    x, moved = torch.randn(30, d).double(), (torch.arange(30) < 5)[:, None] / d**0.5
    start, width, largest = 0, 20, []
    for _ in range(3):
        reaches = torch.linspace(start, start + width, 101).double()
        changes = layer(x + reaches[:, None, None] * moved).flatten(1).diff(dim=0).norm(dim=1)
        start, width = reaches[changes.argmax()] - width / 20, width / 10
        largest.append(changes.max())
    assert largest[2] < largest[1] / 3 < largest[0] / 9


@layers
@shapes
def test_first_and_second_derivatives_are_exact(layer, n, d):
    x = attacked(n, d).requires_grad_()
    assert gradcheck(layer, x, fast_mode=True) and gradgradcheck(layer, x, fast_mode=True)
    if isinstance(layer, tr.SmoothedMedianMean):  # so the weights' own derivatives took part
        assert gradient(layer, x).min() < 0


@layers
@pytest.mark.parametrize("d", [3, 40])
def test_wild_rows_get_no_weight_and_no_gradient(layer, d, path):
    x = torch.randn(30, d)
    for value in [*BAD_VALUES, 1e30]:
        x[:3] = value
        grad = gradient(layer, x)
        assert layer(x).abs().max() < 3 and grad.isfinite().all() and not grad[:3].any()


DEGENERATE = {
    "one row": lambda: torch.randn(1, 3),
    "two rows": lambda: torch.randn(2, 3),
    "zeros": lambda: torch.zeros(6, 3),
    "copies": lambda: torch.randn(9).expand(4, 9),
    "a constant column": lambda: torch.randn(9, 3) * torch.tensor([1, 0, 1]),
    "mostly zeros": lambda: torch.randn(9, 12) * (torch.arange(9) < 3)[:, None],
    "symmetric": lambda: torch.cat([torch.eye(4), -torch.eye(4)]),
    "rounded": lambda: torch.randn(21, 1).round(),
}


@layers
@pytest.mark.parametrize("name", DEGENERATE)
def test_ties_give_finite_results_and_derivatives(layer, name, path):
    x = DEGENERATE[name]().clone().requires_grad_()
    result = layer(x)
    (grad,) = torch.autograd.grad(result.sum(), x, create_graph=True)
    (second,) = torch.autograd.grad(grad.square().sum(), x)
    assert all(value.isfinite().all() for value in (result, grad, second))
    close(grad.sum(0), torch.full(x.shape[1:], float(result.dim() == 1)), atol=1e-4, rtol=0)


def test_a_majority_that_ties_is_the_result_at_any_scale():
    x = torch.tensor([5.0] * 6 + [5.001, 7, 1e9])
    assert LAYERS["mean"](x) == 5 and LAYERS["cov"](x) == 0
    assert LAYERS["mean"](1e-20 * (x - 5)) == 0


@layers
@pytest.mark.parametrize("d", [2, 25])
def test_a_masked_batch_gives_each_item_s_own_call(layer, d, path):
    x, sizes = torch.stack([attacked(30, d) for _ in range(3)]), [30, 20, 2]
    mask = torch.arange(30) < torch.tensor(sizes)[:, None]
    x[~mask] = math.nan
    close(layer(x, mask), torch.stack([layer(x[i, :n]) for i, n in enumerate(sizes)]))
    grad = gradient(layer, x, mask)
    close(grad[1, :20], gradient(layer, x[1, :20]), atol=1e-6, rtol=0)
    assert not grad[~mask].any()
    assert layer(x[:0]).shape == (0, *layer(x[0]).shape)


def test_whole_weights_act_as_repeated_rows():
    x, counts = attacked(30, 3), torch.randint(4, (30,))
    repeated = x.repeat_interleave(counts, 0)
    close(smooth_mean(x, counts.double(), 0.2, None).location, LAYERS["mean"](repeated))
    covariance = smooth_cov(x, counts.double(), 0.2, None, None, True).covariance
    close(covariance, LAYERS["cov"](repeated))


@layers
@shapes
def test_vmap_and_autocast(layer, n, d):
    x = torch.stack([attacked(n, d) for _ in range(3)])
    close(torch.vmap(layer)(x), layer(x))
    close(torch.vmap(torch.func.grad(lambda rows: layer(rows).sum()))(x), gradient(layer, x))
    with torch.autocast("cpu"):
        found = layer(x.float())
    assert torch.equal(found, layer(x.float()))
    close(layer(x.bfloat16()), layer(x.bfloat16().float()).bfloat16())


@compiles
@layers
def test_it_compiles_and_exports_with_no_operator_of_ours(layer):
    x, mask = torch.stack([attacked(12, 3).round(decimals=1)] * 2), torch.arange(12) != 7
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    close(compiled(x.requires_grad_(), mask), layer(x, mask))
    close(gradient(compiled, x, mask), gradient(layer, x, mask))
    program = torch.export.export(layer, (x.detach(),))
    close(program.module()(x), layer(x))
    assert not [node for node in program.graph.nodes if "torch_robust" in str(node.target)]


@pytest.mark.parametrize("kind", ["cuda", "mps"])
@pytest.mark.parametrize(("name", "most"), [("mean", 500), ("cov", 1200)])
@pytest.mark.parametrize("d", [3, 40])
def test_a_device_gets_few_launches_and_is_never_waited_for(kind, name, most, d):
    x, layer = attacked(30, d).float(), LAYERS[name]
    expected = layer(x), gradient(layer, x)
    with Accelerator(kind) as device:
        x = x.to(kind)
        device.launches = device.reads = device.uploads = 0
        result, launches = layer(x), device.launches
        grad = gradient(layer, x)
        assert launches <= most and device.reads == device.uploads == 0
        torch.testing.assert_close((result.cpu(), grad.cpu()), expected, atol=1e-3, rtol=1e-3)


@layers
@pytest.mark.parametrize("shape", [(10**6, 64), (4096, 128, 64)])
def test_memory_stays_within_twice_the_input_and_256_mib(layer, shape):
    x = torch.empty(shape, device="meta")
    with Costs() as costs:
        layer(x)
    assert costs.peak < 2 * x.nbytes + 2**28


def test_blocks_of_rows_and_items_change_nothing(monkeypatch):
    x = torch.stack([attacked(90, 4) for _ in range(3)])
    expected = [layer(x) for layer in LAYERS.values()]
    for name, value in {"CACHED": 1, "FEWEST_BLOCK_ROWS": 25, "SPARE_BYTES": 1}.items():
        monkeypatch.setattr(f"torch_robust._backend.memory.{name}", value)
    torch.testing.assert_close([layer(x) for layer in LAYERS.values()], expected)


@pytest.mark.parametrize("function", [tr.mean, tr.cov])
def test_bad_input(function):
    call, x = partial(function, method="smooth"), torch.randn(10, 2)
    with pytest.raises(ValueError, match="'cells' with method='smooth'"):
        call(x, missing="cells")
    with pytest.raises(ValueError, match="at least one row as real"):
        call(x, mask=torch.zeros(10, dtype=bool))
    x[:3, 0] = math.nan
    with pytest.warns(UserWarning, match="3 of 10 rows of x were left out"):
        call(x)
    x[:5] = math.inf
    with pytest.raises(ValueError, match="finite majority"):
        call(x)
    assert torch.vmap(call)(x[None]).isnan().all()


@pytest.mark.parametrize("function", [tr.mean, tr.cov])
def test_filter_is_another_name_for_fast(function):
    x = poisoned(50, 3, 4)
    assert torch.equal(function(x, method="filter"), function(x))


def test_a_generator_varies_the_covariance_s_search():
    x = tail_attack(300, 20, 0.1, 3)
    found = [
        tr.cov(x, method="smooth", generator=torch.Generator().manual_seed(s)) for s in (0, 0, 1)
    ]
    assert torch.equal(found[0], found[1]) and not torch.equal(found[0], found[2])


def test_the_metrics_take_it():
    x = attacked(40, 3)
    for kind, layer in zip(
        (tr.metrics.RobustMean, tr.metrics.RobustCovariance), LAYERS.values(), strict=True
    ):
        metric = kind(0.2, method="smooth")
        for batch in x.split(16):
            metric.update(batch)
        close(metric.compute(), layer(x))


def aggregated(shift):
    """Nine rounds of 15 updates in four parts, of which three are shifted, with their fits."""
    for _ in range(9):
        x = poisoned(15, 400, 3, shift)
        yield x, tr.fit_aggregate([row.split(100) for row in x], aggregator=LAYERS["mean"])


@pytest.mark.parametrize("shift", [0, 1, 1e6])
def test_as_an_aggregator_it_needs_no_stacked_copy(shift, monkeypatch):
    monkeypatch.setattr("torch_robust._aggregate.pipeline.Stacked.reduce", None)
    shares = []
    for x, fit in aggregated(shift):
        close(torch.cat(fit.update), fit.weights @ x, atol=1e-5, rtol=0)
        shares.append(fit.weights[:3].sum())
    close(torch.stack(shares).mean(), 0 if shift else 0.2, atol=0.03, rtol=0)


AT_A_CUTOFF = pytest.mark.xfail(strict=True, reason="distances give another origin than columns do")


@pytest.mark.parametrize("shift", [0, pytest.param(1, marks=AT_A_CUTOFF), 1e6])
def test_as_an_aggregator_it_gives_the_modules_result(shift):
    gaps = [(torch.cat(fit.update) - LAYERS["mean"](x)).norm() for x, fit in aggregated(shift)]
    in_noise = torch.stack(gaps) / (400 / 15) ** 0.5
    assert in_noise.median() < 0.02 and in_noise.max() < 0.4
