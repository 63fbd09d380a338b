"""Both estimators as layers: batches, masks, gradients, transforms, devices and bad input."""

import math
import weakref
from contextlib import nullcontext
from functools import partial

import pytest
import torch
from helpers import close, compiles, poisoned
from simulated import Accelerator
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torch_robust as tr
from torch_robust._backend import memory
from torch_robust._minimax import search
from torch_robust._minimax.api import minimax_cov, minimax_mean

mean, cov = (partial(function, method="minimax") for function in (tr.mean, tr.cov))
functions = pytest.mark.parametrize("function", [mean, cov], ids=["mean", "cov"])


@pytest.fixture
def brief(monkeypatch):
    """Every step runs the same operators, so a few serve where accuracy is not at stake."""
    for name in ("WHILE_REFINING", "ON_NET", "WHILE_CLIMBING"):
        monkeypatch.setattr(search, name, ((0.3, 2),))
    for task in ("mean", "cov"):
        monkeypatch.setattr(f"torch_robust._minimax.{task}.{task.upper()}_SCHEDULE", ((0.3, 2),))
    monkeypatch.setattr(search, "ROUNDS", 2)


def batch(items, n, d, dtype=torch.float64):
    return torch.stack([poisoned(n, d, n // 8, 3 * item, dtype) for item in range(items)])


def with_gradient(function, x, weights=None, **options):
    x = x.detach().requires_grad_()
    result = function(x, **options)
    return result, torch.autograd.grad(result, x, result if weights is None else weights)[0]


@functions
@pytest.mark.parametrize("shape", [(25, 1), (24, 2), (25, 3), (40, 6), (12, 30)])
def test_gradients_agree_with_finite_differences(function, shape):
    x = batch(3, *shape)
    step, weights = 1e-7 * torch.randn_like(x), torch.randn_like(function(x))
    _, gradient = with_gradient(function, x, weights)
    change = (function(x + step) - function(x - step)) * weights / 2
    close((gradient * step).sum((1, 2)) * 1e7, change.flatten(1).sum(1) * 1e7, rtol=1e-4, atol=1e-5)


def test_the_covariances_location_is_the_mean_with_its_gradient(brief):
    x = poisoned(30, 4, 3)
    found = with_gradient(lambda x: tr.fit_cov(x, method="minimax", beta=9).location, x)
    torch.testing.assert_close(found, with_gradient(mean, x, beta=9))


@functions
@pytest.mark.parametrize("shape", [(200, 3), (200, 12), (20, 40)])
def test_float32_gives_the_results_and_gradients_of_float64(function, shape):
    """The solver amplifies nothing: a plain median's gradient is sqrt(n) times a mean's."""
    x = torch.randn(shape)
    result, gradient = with_gradient(function, x + 3)
    expected = with_gradient(function, (x + 3).double())
    assert result.dtype == gradient.dtype == torch.float32
    close(result, expected[0], atol=1e-4, rtol=0)
    assert (gradient - expected[1]).norm() < 0.05 * expected[1].norm()  # a near tie may swap
    plain = with_gradient(function, x + 3, method="filter")[1]
    assert gradient.norm() < math.sqrt(len(x)) * plain.norm()


@functions
@pytest.mark.parametrize("d", [1, 3, 10, 50])
def test_each_masked_item_equals_its_own_call(path, brief, function, d):
    x, sizes = batch(4, 40, d), torch.tensor([1, 7, 19, 40])
    mask = torch.rand(4, 40).argsort() < sizes[:, None]
    x[3, 5] = math.nan
    results, gradients = with_gradient(function, x.where(mask[..., None], math.inf), mask=mask)
    assert not gradients[~mask].any() and not gradients[3, 5].any()
    for rows, real, result, gradient in zip(x, mask, results, gradients, strict=True):
        expected = with_gradient(function, rows[real])
        close(result, expected[0])
        close(gradient[real], expected[1], atol=1e-5, rtol=1e-5)


@functions
@pytest.mark.parametrize("d", [1, 3, 5, 30])
def test_ties_and_wild_rows_give_finite_gradients(brief, function, d):
    x = torch.randn(7, 20, d)
    x[0], x[1, :14], x[2], x[3, :, 0] = 1, 0, x[2].round(), 7
    x[4, :3], x[5, 10:], x[6] = 3e38, x[5, :10], x[6, :, :1] * x[6, 0]
    result, gradient = with_gradient(function, x, torch.randn_like(function(x)))
    assert result.isfinite().all() and gradient.abs().max() < 1000


def test_tied_rows_share_the_gradient(brief):
    x = torch.randn(11, 4, dtype=torch.float64).repeat(2, 1)
    gradient = with_gradient(mean, x)[1]
    close(gradient[:11], gradient[11:])


@functions
def test_a_second_derivative_raises(brief, function):
    x = torch.randn(20, 4, requires_grad=True)
    (gradient,) = torch.autograd.grad(function(x).sum(), x, create_graph=True)
    with pytest.raises(RuntimeError, match="no second derivative"):
        gradient.sum().backward()


@functions
def test_vmap_and_func_grad(brief, function):
    x, mask = batch(3, 20, 5), torch.rand(3, 20) < 0.8
    result, gradient = with_gradient(function, x, mask=mask)

    def loss(x, mask):
        result = function(x, mask=mask)
        return result.square().sum() / 2, result

    x[2] = math.nan  # which cannot raise here
    found = torch.vmap(torch.func.grad(loss, has_aux=True))(x, mask)
    close(found[0][:2], gradient[:2])
    close(found[1][:2], result[:2])
    assert found[1][2].isnan().all()


@pytest.mark.parametrize("kind", [tr.SmoothedMedianMean, tr.MADCovariance])
@compiles
def test_compile(brief, kind):
    torch.compiler.reset()
    layer = kind(method="minimax")
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    for shape in [(15, 3), (6, 9)]:  # the second has dynamic shapes
        x, mask = batch(2, *shape), torch.arange(shape[0]) != 2
        found, expected = (with_gradient(call, x, mask=mask) for call in (compiled, layer))
        torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("shape", [(9, 1), (9, 2), (9, 3), (2, 3), (9, 5), (4, 7)])
def test_the_operators_declare_their_shapes(brief, shape):
    x, beta, operators = batch(2, *shape), torch.full((2,), 9.0), torch.ops.torch_robust
    rows = torch.ones(2, shape[0], dtype=torch.bool)
    args = x, rows, rows, beta, torch.randn(50, shape[1])
    for call in (operators.minimax_mean, partial(operators.minimax_cov, eps=0.1)):
        real, fake = call(*args), call(*(arg.to("meta") for arg in args))
        assert [(r.shape, r.dtype) for r in real] == [(r.shape, r.dtype) for r in fake]


@pytest.mark.parametrize("entry", [minimax_mean, partial(minimax_cov, eps=0.2, centred=True)])
@pytest.mark.parametrize(
    ("kind", "d"), [("cuda", 3), ("cuda", 5), ("mps", 1), ("mps", 3), ("mps", 14)]
)
def test_on_a_device_the_solvers_never_talk_to_the_host(brief, entry, kind, d):
    def call(x, generator):
        every = torch.ones_like(x[..., 0], dtype=torch.bool)
        return entry(x, None, every, 9 * every[:, 0], generator=generator)[-3]

    x = batch(2, 12, d, torch.float32)
    expected = with_gradient(call, x, generator=torch.Generator().manual_seed(1))
    with Accelerator(kind) as device, device.autocast():
        x = x.to(kind)
        with device.capture() if kind == "cuda" else nullcontext():
            found = with_gradient(call, x, generator=device.generator(1))
        assert device.reads <= 2  # the checks for a finite majority, which capture leaves out
        for ours, theirs in zip(found, expected, strict=True):  # MPS factorises in float32
            error = (ours.detach().cpu() - theirs).norm() / theirs.norm()
            assert error < (1e-4 if kind == "cuda" else 5e-3)


class PeakBytes(TorchDispatchMode):
    """The most that the tensors made inside it hold at once, within our operators too."""

    live = peak = 0

    def __init__(self):
        super().__init__()
        self.seen = weakref.WeakSet()

    def _freed(self, size):
        self.live -= size

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function.namespace == "torch_robust":
            with self:
                return function.redispatch(torch.DispatchKeySet(torch.DispatchKey.CPU), *args)
        result = function(*args, **(kwargs or {}))
        for storage in (r.untyped_storage() for r in tree_leaves(result) if torch.is_tensor(r)):
            if storage not in self.seen:
                self.seen.add(storage)
                self.live += storage.nbytes()
                weakref.finalize(storage, self._freed, storage.nbytes())
        self.peak = max(self.peak, self.live)
        return result


@functions
def test_backward_takes_a_small_multiple_of_forwards_memory(monkeypatch, function):
    monkeypatch.setattr(memory, "SPARE_BYTES", 2**20)  # so that this small sample takes many blocks
    x = torch.randn(2, 128, 8, requires_grad=True)
    with PeakBytes() as forward:
        result = function(x)
    with PeakBytes() as backward:
        result.sum().backward()
    assert 0 < backward.peak < 4 * forward.peak


@functions
@pytest.mark.parametrize(
    "options",
    [
        {"x": torch.ones(0, 3)},
        {"x": torch.tensor([[1.0], [math.nan]])},
        {"x": torch.ones(4, 2) * 1j},
        {"mask": torch.tensor([[True] * 4, [False] * 4])},
        {"mask": torch.ones(3, dtype=torch.bool)},
        {"eps": 0.5},
        {"beta": 0},
        {"generator": 1},
    ],
)
def test_bad_input_gets_the_defaults_error(function, options):
    options = {"x": torch.ones(2, 4, 2), **options}
    errors = []
    for method in ("filter", "minimax"):
        with pytest.raises((TypeError, ValueError)) as caught:
            function(**options, method=method)
        errors.append(repr(caught.value))
    assert errors[0] == errors[1]
