"""`distributed.mean` and `cov` on four gloo ranks, against one call on all the rows."""

import math
import warnings
from unittest import mock

import pandas as pd
import pytest
import scipy.stats
import torch
import torch.distributed as dist
from helpers import close, off_axis, tail_attack
from ranks import Collectives, gathered, on_ranks
from simulated import Accelerator, Resident
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.tensor import Replicate, Shard, distribute_tensor

import torch_robust as tr
from torch_robust import distributed
from torch_robust._filter import long_samples

LONG = 2**17
PAIRS = [(distributed.fit_mean, tr.fit_mean), (distributed.fit_cov, tr.fit_cov)]


def own(x, shares=(0.08, 0, 0.6)):
    """Uneven runs of rows. The second rank has none."""
    ends = [int(len(x) * sum(shares[: i + 1])) for i in range(len(shares))]
    return x.tensor_split(ends)[dist.get_rank()]


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def same_bits_everywhere(fit):
    for name, value in fit._asdict().items():
        assert name == "inliers" or (gathered(value) == value).all(), name


def agree(found, expected):
    same_bits_everywhere(found)
    for name, value in expected._asdict().items():
        value = own(value) if name == "inliers" else value
        torch.testing.assert_close(getattr(found, name), value)


@on_ranks(4)
def test_a_short_sample_gives_the_rows_of_one_call():
    torch.manual_seed(0)
    for shape in [(300, 6), (25, 40), (100,)]:
        for dtype in (torch.float32, torch.float64, torch.bfloat16):
            x = torch.randn(shape).to(dtype)
            x[: int(0.08 * len(x))] += 30  # all of the first rank's
            x[-1] = math.nan
            for ours, single in PAIRS:
                found = ours(own(x), 0.1)
                agree(found, single(x, 0.1))
                assert dist.get_rank() or not found.inliers.any()
    x = 3 + torch.randn(200, 4)
    close(distributed.cov(own(x), assume_centered=True), x.T @ x / 200)
    close(distributed.mean(own(x).tolist()), x.double().mean(0))
    close(distributed.mean(own(x * 0 + 3e38)), [3e38] * 4)


@on_ranks(4)
def test_a_long_sample_gives_the_rows_of_one_call_with_the_first_rank_s_generator():
    torch.manual_seed(0)
    tailed = torch.distributions.StudentT(3.0).sample((LONG, 8))
    tied = torch.randn(LONG, 2)
    tied[torch.rand(LONG) < 0.104] = 12  # more than eps allows, so that their position decides
    holed = off_axis(tail_attack(LONG, 8, 0.08, to=2.5))
    holed[::50, 1], holed[7] = math.nan, 1e30
    for x, eps in [(tailed, 0.1), (tied, 0.1), (holed, 0.1), (holed, 0.0)]:
        for ours, single in PAIRS:
            expected = single(x, eps, generator=seeded())
            assert not expected.inliers.all()
            agree(ours(own(x), eps, generator=seeded(dist.get_rank())), expected)


@on_ranks(4)
def test_a_bad_rank_and_one_gross_row_go():
    torch.manual_seed(0)
    for d in (4, 160):
        x, rows = torch.randn(LONG // 2 + 1000, d), torch.arange(LONG // 2 + 1000)
        bad = (rows < int(0.08 * len(x))) | (rows == len(x) - 5)
        x[bad] += 12 / math.sqrt(d)
        x[-5, 0] = 1e4
        for ours, _ in PAIRS:
            fit = ours(own(x))
            same_bits_everywhere(fit)
            kept = torch.zeros(len(x))
            own(kept).copy_(fit.inliers)
            kept = gathered(kept).any(0)
            # As in one call, a few honest rows may go too. That costs far less than sampling does.
            assert not kept[bad].any()
            assert (fit.location - x[~bad].mean(0)).norm() < math.sqrt(d / len(x)) / 10
            close(fit.location, x[kept].double().mean(0))
        close(fit.covariance, x[kept].double().T.cov())


@on_ranks(4)
def test_wide_rows_are_searched_on_all_ranks():
    torch.manual_seed(0)
    clean, x = torch.randn(2**16, 192), off_axis(tail_attack(2**16, 192, 0.1, to=2.5))
    assert distributed.fit_mean(own(clean)).inliers.all()
    for scale, shift in [(3, 0), (1e-20, 1e-17)]:  # as they are, and in a frame
        error = (distributed.mean(own(x) * scale + shift) - shift) / scale
        assert error.norm() < scipy.stats.norm.ppf(0.6) < x.mean(0).norm() / 1.6
    with mock.patch.object(
        long_samples, "search_all_ranks", lambda x, fenced, *_: fenced.choice.kept
    ):
        assert distributed.mean(own(x)).norm() > 0.4


@on_ranks(2)
def test_the_search_allows_only_for_the_noise_of_all_rows_and_not_the_subsample_s():
    torch.manual_seed(0)
    x = off_axis(tail_attack(2**16, 96, 0.1, to=2.0))
    with mock.patch.object(long_samples, "FEWEST_ROWS", 2**11):
        found = distributed.mean(x.chunk(2)[dist.get_rank()], generator=seeded())
    assert found.norm() < 0.8 * x.mean(0).norm()


@on_ranks(4)
def test_traffic_does_not_grow_with_the_rows():
    for d in (4, 160):
        sent = []
        for n in (LONG // 7, LONG // 2):
            x = torch.randn(n, d)
            with Collectives() as collectives:
                distributed.cov(x)
            assert set(collectives.names) <= Collectives.IN_NCCL
            sent.append(collectives.bytes)
        assert sent[1] < 1.01 * sent[0] < 2**15 * d * 4 * 1.5


@on_ranks(4)
def test_the_gradient_is_that_of_the_sum_of_the_ranks_losses():
    torch.manual_seed(0)
    for n in (50, LONG):
        x = torch.randn(n, 3, dtype=torch.float64)
        x[10], x[11] = 1e3, math.nan
        kept = x.sum(1) < 100
        for ours, plain in [(distributed.mean, lambda x: x.mean(0)), (distributed.cov, torch.cov)]:
            whole, mine = x.clone().requires_grad_(), own(x).clone()
            result = plain(whole[kept].T if plain is torch.cov else whole[kept])
            sum((result + rank).square().sum() for rank in range(4)).backward()
            mine.requires_grad_(dist.get_rank() != 2)
            (ours(mine) + dist.get_rank()).square().sum().backward()
            if mine.requires_grad:
                close(n * mine.grad, n * own(whole.grad))


@on_ranks(4)
def test_dtensors_and_subgroups():
    torch.manual_seed(0)
    x, mesh = torch.randn(101, 3), init_device_mesh("cpu", (2, 2))
    x[:5] += 50
    rows = distribute_tensor(x, mesh, [Replicate(), Shard(0)]).requires_grad_()
    fit = distributed.fit_mean(rows)
    close(fit.location, x[5:].mean(0))
    assert len(fit.inliers) == len(rows.to_local())
    fit.location.sum().backward()
    close(rows.grad.full_tensor()[:, 0], (torch.arange(101) >= 5) * 2 / 96)
    with pytest.raises(ValueError, match="sharded by rows"):
        distributed.mean(distribute_tensor(x, mesh, [Replicate(), Shard(1)]))
    with pytest.raises(ValueError, match="group must be None"):
        distributed.mean(rows, 0.1, mesh.get_group(0))

    ranks = torch.full((3,), float(dist.get_rank()))
    close(distributed.mean(ranks, 0, mesh.get_group(1)), dist.get_rank() // 2 * 2 + 0.5)


@on_ranks(4)
def test_bad_input_on_one_rank_raises_on_all_which_can_then_go_on():
    x = torch.randn(20, 3)
    for change, error, message in [
        ({"x": "rows"}, TypeError, "on rank 2: x must be a tensor"),
        ({"x": x[None]}, ValueError, r"on rank 2: x must have shape .* got \(1, 20, 3\)"),
        ({"x": x.to("meta")}, ValueError, "on rank 2: x must be on a device"),
        (
            {"x": x[:, :2]},
            ValueError,
            r"rows must be the same .* \[3\] on rank 0 and \[2\] on rank 2",
        ),
        ({"x": x.double()}, ValueError, "dtype must be the same"),
        ({"x": torch.full((60, 3), math.nan)}, ValueError, "finite majority"),
        ({"x": torch.full((LONG, 3), math.nan)}, ValueError, "finite majority"),
        ({"eps": 0.7}, ValueError, r"on rank 2: eps must be in \[0, 0.5\), got 0.7"),
        ({"eps": '"\N{SNOWMAN}\0' * 999}, TypeError, "on rank 2: eps must be a number"),
        ({"eps": 0.2}, ValueError, "eps must be the same"),
        ({"generator": seeded()}, ValueError, "generator must be the same"),
    ]:
        with pytest.raises(error, match=message):
            distributed.cov(**{"x": x, **(change if dist.get_rank() == 2 else {})})
    with pytest.raises(ValueError, match="got mean on rank 0 and cov on rank 1"):
        (distributed.cov if dist.get_rank() else distributed.mean)(x)
    with pytest.raises(ValueError, match="at least one row"):
        distributed.mean(x[:0])
    close(distributed.mean(x, 0), gathered(x).mean((0, 1)))


@on_ranks(4)
def test_every_rank_gets_the_warnings_of_one_call():
    torch.manual_seed(0)
    for n in (1000, LONG):
        remote, rare, holed = torch.randn(3, n, 2)
        remote[: n // 4] += 1e5
        rare[:, 1] = 0
        rare[-(n // 50) :, 1] = 500.5 + torch.rand(n // 50)
        holed[: n // 5, 0] = math.nan
        for x, message in [(remote, "too low"), (rare, "lost all"), (holed, "missing cells")]:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                distributed.mean(own(x)), tr.mean(x)
            ours, single = (str(warning.message).partition(";")[0] for warning in caught)
            assert ours == single and message in ours


@on_ranks(2)
def test_on_a_simulated_gpu_only_device_tensors_are_sent():
    torch.manual_seed(0)
    x = torch.randn(LONG, 2)
    x[:100] += 20
    mine = x.chunk(2)[dist.get_rank()]
    with Accelerator("cuda"), mock.patch.object(dist, "get_backend_config", lambda _: "cuda:nccl"):
        fit = distributed.fit_cov(mine.to("cuda"))
        assert all(isinstance(value, Resident) for value in fit)
        close(fit.covariance.cpu(), x[100:].double().T.cov())


def test_without_a_process_group():
    with pytest.raises(RuntimeError, match="init_process_group"):
        distributed.mean(torch.randn(5, 2))


@on_ranks(4)
def test_the_smooth_method_gives_what_one_call_gives():
    torch.manual_seed(0)
    for n, tolerance in [(200, 1e-9), (LONG // 2 + 1000, 5e-3)]:  # a long one's medians are drawn
        x = tail_attack(n, 4, 0.1, to=3).double()
        x[5], x[-1] = 1e30, math.nan
        for ours, single in PAIRS:
            part, expected = (
                own(x).clone().requires_grad_(),
                single(x, method="smooth", generator=seeded()),
            )
            found = ours(part, method="smooth", generator=seeded())
            with torch.no_grad():
                same_bits_everywhere(found)
            close(found.location, expected.location, atol=tolerance, rtol=0)
            assert (found.inliers != own(expected.inliers)).sum() <= tolerance * n

            (found[-4].sum() / 4).backward()  # each of the four ranks has this loss
            step = 1e-8 * torch.randn_like(part)
            moved = ours(part.detach() + step, method="smooth", generator=seeded())
            predicted = gathered((part.grad * step).sum()).sum()
            close(predicted, (moved[-4] - found[-4]).sum().detach(), atol=1e-14, rtol=0.01)
    with pytest.raises(ValueError, match="'filter' or 'smooth' on many ranks"):
        distributed.mean(own(x), method="minimax")


@on_ranks(4)
def test_columns_whose_names_contradict_their_positions_are_not_mixed():
    table = pd.DataFrame(torch.randn(50, 3, device="cpu").numpy(), columns=list("abc"))
    odd = dist.get_rank() == 2
    with pytest.raises(ValueError, match=r"same order.*'c'\] on rank 1 and \['c', .* on rank 2"):
        tr.distributed.mean(table[list("cab")] if odd else table)
    with pytest.warns(UserWarning, match="matched by position, since their names differ"):
        tr.distributed.mean(table.rename(columns={"a": "z"}) if odd else table)
    tr.distributed.mean(table.to_numpy() if odd else table)


@on_ranks(4)
def test_a_far_minority_that_is_kept_is_reported_on_every_rank():
    x = torch.randn(250) + 40 * (torch.arange(250) < 8)
    with pytest.warns(UserWarning, match="about 32 of 1000 rows lie far from the rest"):
        tr.distributed.mean(x, 0.01)
