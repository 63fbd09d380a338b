"""What PyTorch users expect of any layer."""

import copy
import math
import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
import torch
from helpers import aggregators, close, compiles, poisoned

import torch_robust as tr
from torch_robust._backend import devices
from torch_robust._filter import operators

LAYERS = {
    "mean": tr.SmoothedMedianMean(0.2),
    "cov": tr.MADCovariance(0.2),
    "median": tr.CoordinateMedian(),
    "mad": partial(tr.mad, dim=-2),
    "smoothed": lambda x: tr.smoothed_median(x, torch.ones(2, x.shape[-1]), 4, draws=8),
}
each = pytest.mark.parametrize("name", LAYERS)
shapes = pytest.mark.parametrize("shape", [(30, 4), (10, 16)])


def batch(shape):
    x = torch.stack([poisoned(*shape, 2) for _ in range(3)])
    x[1, 0] = math.nan
    return x


def with_gradient(layer, x):
    x = x.clone().requires_grad_()
    result = layer(x)
    return result, torch.autograd.grad(result.square().sum(), x)[0]


@each
@shapes
def test_vmap_and_func_grad(path, name, shape):
    layer, x = LAYERS[name], batch(shape)
    result, gradient = with_gradient(layer, x)
    close(torch.vmap(layer, in_dims=1)(x.transpose(0, 1)), result)
    close(torch.vmap(torch.vmap(layer))(x[None])[0], result)
    close(torch.vmap(torch.func.grad(lambda x: layer(x).square().sum()))(x), gradient)
    close(torch.func.grad(lambda x: torch.vmap(layer)(x).square().sum())(x), gradient)
    close(with_gradient(torch.vmap(layer), x)[1], gradient)


@each
@compiles
def test_compile(name):
    torch.compiler.reset()
    layer = LAYERS[name]
    compiled = torch.compile(layer, fullgraph=True)
    for shape in [(30, 4), (10, 16)]:  # the second shape is traced with dynamic sizes
        x = batch(shape)
        torch.testing.assert_close(with_gradient(compiled, x), with_gradient(layer, x))
    x[2, :5] = math.nan
    assert compiled(x.requires_grad_()).flatten(1).isnan().all(1).tolist() == [False, False, True]


@compiles
def test_compiled_cov_without_a_finite_majority_is_nan():
    torch.compiler.reset()
    compiled = torch.compile(tr.cov, fullgraph=True, dynamic=True)
    x = torch.randn(10, 3)
    close(compiled(x), tr.cov(x))
    x[:5] = math.nan
    assert compiled(x).isnan().tolist() == [[True] * 3] * 3


@pytest.mark.parametrize("function", [tr.mean, tr.cov])
@compiles
def test_empty_works_under_vmap_and_compile(function):
    def estimate(x, mask):
        return function(x, 0.2, mask=mask, empty=7)

    x, mask = torch.randn(2, 10, 3), torch.tensor([[True], [False]]).expand(2, 10)
    torch.compiler.reset()
    compiled = torch.compile(estimate, fullgraph=True, backend="aot_eager")
    for result in (torch.vmap(estimate)(x, mask), compiled(x, mask)):
        close(result[0], function(x[0], 0.2))
        assert (result[1] == 7).all()
    assert (estimate(x[1], mask[1]) == 7).all()


@each
def test_vmap_gives_nan_where_eager_raises(path, name):
    x = batch((10, 3))
    x[2, :5] = math.inf
    assert torch.vmap(LAYERS[name])(x).flatten(1).isnan().all(1).tolist() == [False, False, True]


@pytest.mark.parametrize("name", ["mean", "median", "mad", "smoothed"])
@compiles
def test_forward_mode_is_refused_rather_than_wrong(name):
    x = batch((10, 3))
    with pytest.raises(NotImplementedError, match="jvp"):
        torch.func.jvp(LAYERS[name], (x,), (x,))


@shapes
@compiles
def test_forward_mode_of_cov_matches_finite_differences(shape):
    x = poisoned(*shape, 2, dtype=torch.float64)
    step, layer = 1e-6 * torch.randn_like(x), LAYERS["cov"]
    change = torch.func.jvp(layer, (x,), (2 * step,))[1]
    torch.testing.assert_close(change, layer(x + step) - layer(x - step), rtol=0, atol=1e-12)


@shapes
@compiles
def test_opcheck(shape):
    x, ops = batch(shape).nan_to_num(), torch.ops.torch_robust
    for op, args in [
        (ops.middle_values, (x.mT,)),
        (ops.select, (x, x > 0, x.abs(), None, x[..., 0], "largest", "low high", x.dtype)),
        (ops.average, (x, torch.rand(x.shape[:-1]).softmax(-1))),
        (ops.fixed_noise, (4, 3)),
        (ops.mean_rows, (x, None, 0.2, None, None, True)),
        (ops.cov_rows, (x, x[..., 0] < 200, 0.2, torch.rand(12), 3.0, True, True)),
        (ops.cov_inliers, (x, x[..., 0] < 200, 0.2, torch.rand(12), 3.0, True, True)),
        (ops.kept_entries, (x.mT, 0.2)),
        (ops.flag_rows, (x, 0.2, 0.01, None)),
    ]:
        assert set(torch.library.opcheck(op, args).values()) == {"SUCCESS"}


@each
@pytest.mark.parametrize("shape", [(100, 8), (16, 300)])
def test_autocast_and_reduced_precision_change_nothing(path, name, shape):
    layer, x = LAYERS[name], 100 + batch(shape)
    expected = with_gradient(layer, x)
    with torch.autocast(x.device.type, torch.bfloat16):
        torch.testing.assert_close(with_gradient(layer, x), expected, rtol=0, atol=0)
    torch.set_float32_matmul_precision("medium")
    try:
        # Few CPUs act on the switch, so check the guard as well as the result.
        assert devices.matmul_dtype(x) == torch.float64
        torch.testing.assert_close(with_gradient(layer, x), expected)
    finally:
        torch.set_float32_matmul_precision("highest")


@each
def test_inference_then_training_in_deterministic_mode(path, name):
    layer, x = LAYERS[name], batch((21, 7))
    with torch.inference_mode():
        expected = layer(x)
    torch.use_deterministic_algorithms(True)
    try:
        result, gradient = with_gradient(layer, x)
    finally:
        torch.use_deterministic_algorithms(False)
    assert torch.equal(result, expected) and gradient.isfinite().all()


@each
def test_another_default_device_or_dtype_changes_nothing(name):
    x = torch.randn(20, 5)
    layer = (
        LAYERS[name] if name != "smoothed" else partial(tr.smoothed_median, directions=x, beta=3)
    )
    expected = layer(x)
    torch.set_default_dtype(torch.float64)
    try:
        with torch.device("meta"):
            result = layer(x)
    finally:
        torch.set_default_dtype(torch.float32)
    torch.testing.assert_close(result, expected)


def test_modules_copy_pickle_and_move():
    seeded = tr.SmoothedMedianMean(0.2, generator=torch.Generator().manual_seed(3))
    x = poisoned(20, 4, 3)
    for module in [*aggregators(0.2).values(), tr.MADCovariance(0.2), seeded]:
        twins = copy.deepcopy(module).to(torch.float64), pickle.loads(pickle.dumps(module))
        expected = module(x)
        assert all(torch.equal(twin(x), expected) for twin in twins)
        assert not module.state_dict()
    assert repr(seeded) == "SmoothedMedianMean(eps=0.2, method='filter', beta=None)"


@each
def test_threads(name):
    samples = [batch((40, 5)) for _ in range(8)]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(LAYERS[name], samples))
    assert all(map(torch.equal, results, map(LAYERS[name], samples)))


def _summaries(x):
    return [layer(x) for layer in LAYERS.values()]


def test_dataloader_workers():
    samples = [batch((40, 5)) for _ in range(2)]
    expected = [_summaries(x) for x in samples]
    loader = torch.utils.data.DataLoader(samples, None, num_workers=1, collate_fn=_summaries)
    torch.testing.assert_close(list(loader), expected)


@each
@shapes
def test_the_meta_device(name, shape):
    with torch.device("meta"):
        result, gradient = with_gradient(LAYERS[name], torch.empty(3, *shape))
    assert result.shape == LAYERS[name](batch(shape)).shape and gradient.is_meta


@pytest.mark.parametrize("shape", [(3, 100, 8), (32, 5000)])
def test_the_solvers_themselves_run_on_meta(shape):
    """Meta tensors have no values and do not mix, so this rules out reads and stray devices."""
    x = torch.empty(shape, device="meta")
    for mask in (None, torch.empty(shape[:-1], dtype=torch.bool, device="meta")):
        options = x, mask, 0.1, None, None, True
        for kept, *_ in (operators._mean_rows(*options), operators._cov_rows(*options, True)):
            assert kept.shape == shape[:-1]
