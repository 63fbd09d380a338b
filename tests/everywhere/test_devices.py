"""The whole public interface on a simulated CUDA and MPS, against the same calls on the CPU."""

import math
import re
from contextlib import nullcontext
from functools import partial

import pytest
import torch
from helpers import aggregators, compiles, poisoned
from simulated import Accelerator, DeviceError, Resident
from torch import nn
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils._pytree import tree_leaves, tree_map_only

import torch_robust as tr
from torch_robust import attacks, metrics
from torch_robust._backend import devices
from torch_robust._median.smoothed import fixed_noise
from torch_robust._minimax import search

kinds = pytest.mark.parametrize("kind", ["cuda", "mps"])
TALL, WIDE = (2, 40, 5), (2, 11, 24)


def sample(shape):
    """Two remote rows in each item, and in the first a row of NaN whose sign bit is set."""
    x = torch.stack([poisoned(*shape[1:], 2) for _ in range(shape[0])])
    x[0, 0] = -math.nan
    assert x[0, 0].signbit().all()
    return x


def masked(fit, x):
    return fit(x, 0.25, mask=torch.arange(x.shape[-2], device=x.device) != 5)


def distances(x):
    """With a gradient for all three arguments, and a singular covariance if x is wide."""
    rows = x[1, 2:]
    covariance = (rows[:, :, None] * rows[:, None]).mean(0)
    return tr.mahalanobis(x, rows.mean(0), covariance).nan_to_num(posinf=0)


def detected(x):
    detector = masked(lambda x, eps, mask: tr.OutlierDetector(eps, level=0.2).fit(x, mask), x)
    rows = x[:, 2:] + x[:, 2:].roll(1, 1)
    before = detector.flag(x)
    return before, detector.calibrate(rows).flag(rows / 2), detector(rows), detector.explain(rows)


# These never talk to the host, but for the checks that raise.
LAYERS = {
    "fit_mean": partial(tr.fit_mean, eps=0.2),
    "fit_cov": partial(tr.fit_cov, eps=0.2),
    "masked mean": partial(masked, tr.mean),
    "masked cov": partial(masked, partial(tr.cov, assume_centered=True)),
    "median": partial(tr.median, dim=1),
    "mad": partial(tr.mad, dim=1),
    "entrywise_mean": partial(tr.entrywise_mean, dim=1, eps=0.2),
    "shared noise": partial(tr.entrywise_mean, dim=1, noise="shared"),
    "known noise": lambda x: tr.entrywise_mean(x, 1, noise=torch.ones_like(x[..., :1])),
    "MADCovariance": tr.MADCovariance(0.2),
    **{f"module {name}": module for name, module in aggregators(0.2).items()},
    "masked geometric": partial(masked, lambda x, eps, mask: tr.GeometricMedian()(x, mask)),
    "masked trimmed": partial(masked, lambda x, eps, mask: tr.TrimmedMean(eps)(x, mask)),
    "weighted": lambda x: tr.cov(x, 0.2, weights=1 + x.isnan().any(-1), shrinkage="auto", empty=0),
    # Alone, since a NaN row becomes zero, whose nearest clipped rows are a tie.
    "module clipped": lambda x: tr.AdaptiveClipping(0.2)(x.detach()),
}
CALLS = {
    **LAYERS,
    "smoothed_median": lambda x: tr.smoothed_median(x, torch.eye(x.shape[-1]).double(), 4, draws=8),
    "module consensus": lambda x: tr.ConsensusMean(0.2)(x.detach()),
    "groups": lambda x: tr.mean(x, 0.2, index=torch.arange(x.shape[1], device=x.device) % 3 // 2),
    "median_interval": lambda x: tr.median_interval(x, 0, 0.5),
    "outliers": partial(tr.outliers, eps=0.2),
    "mahalanobis": distances,
    "OutlierDetector": detected,
}


def with_gradient(call, x):
    x = x.clone().requires_grad_()
    results = tree_leaves(call(x))
    losses = [result.square().sum() for result in results if result.requires_grad]
    return [*results, *(torch.autograd.grad(sum(losses), x) if losses else ())]


def brought_home(results):
    assert all(isinstance(r, Resident) for r in tree_leaves(results) if torch.is_tensor(r))
    return tree_map_only(Resident, lambda result: result.detach().cpu(), results)


def agree(found, expected):
    """Within rounding: the CPU takes other kernels, and MPS has no float64."""
    found, expected = tree_leaves(found), tree_leaves(expected)
    for ours, theirs in zip(found, expected, strict=True):
        atol = 0
        if theirs.is_floating_point():
            atol = max(1e-3, torch.finfo(theirs.dtype).eps) * float(theirs.detach().abs().max())
        torch.testing.assert_close(ours, theirs, rtol=0, atol=atol)


@pytest.mark.parametrize(("kind", "shape"), [("cuda", TALL), ("mps", TALL), ("mps", WIDE)])
@pytest.mark.parametrize("name", CALLS)
def test_results_and_gradients_under_autocast(kind, name, shape):
    x = sample(shape)
    expected = with_gradient(CALLS[name], x)
    with Accelerator(kind) as device:

        def call(x):
            with device.autocast():
                return CALLS[name](x)

        found = brought_home(with_gradient(call, x.to(kind)))
    agree(found, expected)


@kinds
@pytest.mark.parametrize("fit", [tr.fit_mean, tr.fit_cov])
def test_minimax(kind, fit, monkeypatch):
    for name in ("search.WHILE_CLIMBING", "mean.MEAN_SCHEDULE", "cov.COV_SCHEDULE"):
        monkeypatch.setattr(f"torch_robust._minimax.{name}", ((0.3, 1),))  # all steps are alike
    monkeypatch.setattr(search, "ROUNDS", 2)
    x, call = sample((1, 30, 4)), partial(masked, partial(fit, method="minimax"))
    expected = with_gradient(call, x)
    with Accelerator(kind) as device, device.autocast():
        agree(brought_home(with_gradient(call, x.to(kind))), expected)


@kinds
@pytest.mark.parametrize(
    "call",
    [
        tr.fit_mean,
        tr.fit_cov,
        tr.outliers,
        partial(tr.smoothed_median, directions=[1.0], beta=1),
        partial(tr.fit_mean, method="minimax"),
    ],
)
def test_a_generator_on_either_device_serves_rows_on_the_other(kind, call):
    x = sample((1, 30, 1))
    with Accelerator(kind) as device:
        for rows in (x.to(kind), x.double()):
            expected = call(rows.cpu(), generator=torch.Generator().manual_seed(1))
            source = device.generator(1) if rows.is_cpu else torch.Generator().manual_seed(1)
            found = call(rows, generator=source)
            agree(found if rows.is_cpu else brought_home(found), expected)


@kinds
@pytest.mark.parametrize("route", ["to", "load_state_dict", "neither"])
def test_a_detector_that_was_fitted_on_the_cpu(kind, route):
    x = sample(TALL)
    detector = tr.OutlierDetector(0.2).fit(x)
    expected = detector(x[:, 1:]), detector.flag(x)
    with Accelerator(kind) as device:
        if route == "to":
            detector.to(kind)
        elif route == "load_state_dict":
            stored, detector = detector.double().state_dict(), tr.OutlierDetector().to(kind)
            detector.load_state_dict(stored)
        x = x.to(kind)
        with nullcontext() if route == "neither" else device.capture():
            found = detector(x[:, 1:]), detector.flag(x)
        agree(brought_home(found), expected)


def updates():
    """State dicts of a BatchNorm network. One is remote, one far out in a tensor, and one NaN."""
    state = nn.Sequential(nn.Linear(6, 8), nn.BatchNorm1d(8), nn.Linear(8, 300)).state_dict()
    state["2.bias"] = state["2.bias"].bfloat16()
    found = [
        {k: v + torch.randn_like(v) if v.is_floating_point() else v + i for k, v in state.items()}
        for i in range(12)
    ]
    found[0] = {key: value * 10**6 for key, value in found[0].items()}
    found[1]["1.running_var"] *= 1e30
    found[2]["0.bias"][0] = -math.nan
    return found


@kinds
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weights": torch.arange(1.0, 13)},
        {"aggregator": lambda rows: rows.median(0).values},
        *({"aggregator": module} for module in aggregators(0.25).values()),
    ],
    ids=["default", "weights", "callable", *aggregators(0.25)],
)
@pytest.mark.filterwarnings("ignore:.*left out")
def test_aggregate(kind, options):
    sent = updates()
    expected = tr.fit_aggregate(sent, 0.25, **options)
    with Accelerator(kind) as device, device.autocast():
        sent, options = tree_map_only(torch.Tensor, lambda t: t.to(kind), (sent, options))
        found = tr.fit_aggregate(sent, 0.25, **options)
        agree(brought_home(found.update), expected.update)
        assert found.inliers.tolist() == expected.inliers.tolist()


@kinds
@pytest.mark.parametrize("name", attacks.__all__)
def test_attacks(kind, name):
    honest, attack = torch.randn(30, 6), getattr(attacks, name)
    if name == "search_strength":
        attack = partial(attack, attacks.little_is_enough, aggregator=tr.MultiKrum(0.2), hostile=4)
    expected = attack(honest)
    with Accelerator(kind) as device, device.autocast():
        torch.testing.assert_close(brought_home(attack(honest.to(kind))), expected)


@kinds
@pytest.mark.parametrize(
    ("build", "options"),
    [
        (metrics.RobustMean, {"max_rows": 16}),
        (metrics.RobustMean, {"compute_on_cpu": True}),
        (metrics.RobustCovariance, {}),
    ],
)
def test_metrics(kind, build, options):
    def results(place):
        metric, resumed = (build(0.2, **options).to(place) for _ in range(2))
        metric.update(x[0, :0].to(place))
        metric.update(x[0].to(place))
        batch = metric(x[1].to(place))
        resumed.load_state_dict(tree_map_only(torch.Tensor, lambda t: t.cpu(), metric.state_dict()))
        return [value.cpu() for value in (batch, metric.compute(), resumed.compute())]

    x = sample(TALL)
    expected = results("cpu")
    with Accelerator(kind):
        agree(results(kind), expected)


@pytest.mark.parametrize("name", LAYERS)
def test_forward_and_backward_can_be_captured_in_a_cuda_graph(name):
    x = sample(WIDE)
    expected = with_gradient(LAYERS[name], x)
    with Accelerator("cuda") as device:
        x = x.to("cuda")
        with_gradient(LAYERS[name], x.repeat(300, 1, 1))  # the warm-up, on the device
        with device.capture():
            found = with_gradient(LAYERS[name], x)
        agree(brought_home(found), expected)


def test_the_smoothed_median_can_be_captured_with_a_generator_on_the_device():
    with Accelerator("cuda") as device:
        x = sample(TALL).to("cuda")
        with device.capture():
            tr.smoothed_median(x, x[1, :2], 4, generator=device.generator(0))
            with pytest.raises(DeviceError, match="capture"):
                tr.smoothed_median(x, x[1, :2], 4)


@compiles
def test_reduce_overhead_keeps_the_fixed_noise_out_of_cuda_graphs():
    """It is drawn on the host in every call. Inductor itself is asked."""
    from torch._inductor.utils import get_first_incompatible_cudagraph_node

    x = sample(TALL)
    graph = make_fx(lambda x: tr.smoothed_median(x, x[1, :2], 4), tracing_mode="fake")(x)
    (noise,) = graph.graph.find_nodes(op="call_function", target=fixed_noise)
    assert noise.meta["val"].device.type == "cpu"
    assert get_first_incompatible_cudagraph_node(graph) is noise


def trace_layer(layer, x):
    return make_fx(lambda x: layer(x), tracing_mode="fake")(x)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_traced_graphs_have_no_index_reduction_under_32_bits(dtype):
    """Inductor's vectorised CPU kernel for those reads uninitialised indices, so ties may crash."""
    reductions = {torch.ops.aten.argmax.default, torch.ops.aten.argmin.default}
    reductions |= {torch.ops.aten.max.dim, torch.ops.aten.min.dim}
    smooth = {"smooth mean": partial(tr.mean, method="smooth")}
    smooth["smooth cov"] = partial(tr.cov, method="smooth")
    uncompiled = re.compile("training|krum|mixed|clipped|trimmed|geometric")  # they run eagerly
    input_dtypes = {
        (name, node.args[0].meta["val"].dtype)
        for name, layer in (LAYERS | smooth).items()
        if not uncompiled.search(name)
        for node in trace_layer(layer, sample(TALL).to(dtype)).graph.nodes
        if node.target in reductions
    }
    assert ("fit_cov", torch.int32) in input_dtypes
    assert [pair for pair in input_dtypes if pair[1].itemsize < 4] == []


def test_an_operator_that_is_not_tagged_needs_the_host_not_even_at_first():
    """What a first call kept on the device would lie in the graph's own memory."""
    with Accelerator("cuda") as device:
        x, operators = sample(TALL).to("cuda"), torch.ops.torch_robust
        with device.capture():
            operators.middle_values(x), operators.average(x, x[..., 0])
            operators.middle_present(x), operators.entries_by_spread(x, None, 0.1, 1)
            operators.select(x, x > 0, x.abs(), None, None, "omit", "midpoint", x.dtype)
            operators.entries_by_noise(x, None, None, 0.1, 1, 3)
            for rows in (x, torch.randn(70000, 2, device="cuda")):
                operators.mean_rows(rows, None, 0.1, None, None, True)
                operators.cov_inliers(rows, None, 0.1, None, None, True, True)
    tags = {name: getattr(operators, name).default.tags for name in operators}
    untagged = {name for name in tags if torch.Tag.cudagraph_unsafe not in tags[name]}
    assert untagged == {
        *("average", "middle_values", "middle_present", "mean_rows", "cov_inliers"),
        *("entries_by_spread", "entries_by_noise", "select"),
    }


def deterministically(call, *args):
    torch.use_deterministic_algorithms(True)
    try:
        return call(*args)
    finally:
        torch.use_deterministic_algorithms(False)


def test_centered_clip_in_deterministic_mode():
    x = sample(TALL)
    with Accelerator("cuda"):
        found = brought_home(deterministically(tr.CenteredClip(), x.to("cuda")))
    agree(found, tr.CenteredClip()(x))


def test_a_large_batch_reaches_eigh_in_pieces():
    x = torch.randn(2, 17000, 6, 2)
    covariance = x.mT @ x
    expected = (x @ covariance.inverse() * x).sum(-1).sqrt()
    with Accelerator("cuda"):
        rows = x.to("cuda")
        agree(brought_home(tr.mahalanobis(rows, 0 * rows[..., 0, :], rows.mT @ rows)), expected)
        assert tr.outliers(rows, 0.0).shape == x.shape[:-1]


def test_the_envelope_ignores_the_default_device():
    rows = sample(TALL)[1].double().numpy()
    rows[::5, 1] = math.nan

    def scores():
        envelope = tr.sklearn.RobustEnvelope(missing="cells").fit(rows)
        return torch.from_numpy(envelope.score_samples(rows)), envelope.score(rows[2:])

    expected = scores()
    with Accelerator("cuda"), torch.device("cuda"):
        found = scores()
    torch.testing.assert_close(found, expected)


def on(kind, *shape):
    return torch.ones(shape).to(kind)


@pytest.mark.parametrize(
    ("kind", "fault", "message"),
    [
        ("cuda", lambda: on("cuda", 2, 2) @ torch.ones(2, 2), "mixes"),
        ("cuda", lambda: on("cuda", 2).gather(0, torch.tensor([0])), "mixes"),
        ("cuda", lambda: torch.ones(2)[on("cuda", 1).long()], "mixes"),
        ("cuda", lambda: torch.tensor(1.0).add_(on("cuda")), "mixes"),
        ("cuda", lambda: on("cuda", 2).numpy(), "NumPy"),
        ("cuda", lambda: torch.linalg.eigh(on("cuda", 40000, 1, 1)), "cuSOLVER"),
        ("cuda", lambda: deterministically(on("cuda", 2).nanmedian, 0), "deterministic"),
        ("mps", lambda: on("mps", 2).double(), "float64"),
        ("mps", lambda: on("mps", 2).to("cpu", torch.float64), "float64"),
        ("mps", lambda: torch.ones(2).double().copy_(on("mps", 2)), "float64"),
        ("mps", lambda: torch.ones(2).to("mps", non_blocking=True), "non_blocking"),
        ("mps", lambda: torch.linalg.eigvalsh(on("mps", 2, 2)), "has no"),
        ("mps", lambda: torch.linalg.svd(on("mps", 2, 2)), "has no"),
        ("mps", lambda: torch.linalg.pinv(on("mps", 2, 2)), "has no"),
    ],
)
def test_the_simulation_refuses(kind, fault, message):
    with Accelerator(kind), pytest.raises(DeviceError, match=message):
        fault()


@pytest.mark.parametrize(
    "fault",
    [
        lambda x: x.sum().item(),
        lambda x: x.tolist(),
        lambda x: x[x > 0],
        lambda x: x[[0]],
        lambda x: x.new_tensor([1.0]),
        lambda x: torch.linalg.cholesky(x[:1, None]),
    ],
)
def test_the_simulation_sees_traffic_with_the_host(fault):
    with Accelerator("cuda") as device:
        x = on("cuda", 2)
        with device.capture(), pytest.raises(DeviceError, match="capture"):
            fault(x)


def test_the_simulation_sees_into_our_operators(monkeypatch):
    with Accelerator("mps") as device:
        x = sample(TALL).to("mps")
        assert x[0].sort(0).values[0].isnan().all()
        monkeypatch.setattr(devices, "no_autocast", lambda x: nullcontext())
        with device.autocast(), pytest.raises(DeviceError, match="autocast"):
            tr.mean(x)
