"""A robust mean of each entry on its own."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_robust._backend import devices
from torch_robust._backend.devices import known_true
from torch_robust._entrywise.entries import Entries, choose_entries, each_slice, noise_in_slices
from torch_robust._entrywise.noise import Noise, as_noise, check_deviations, has_value
from torch_robust._filter.apart import CHANCE
from torch_robust._filter.remote import eps_too_low
from torch_robust._inputs.messages import warn_caller
from torch_robust._inputs.options import check_eps
from torch_robust._inputs.tensors import Data, as_flags, as_tensor, broadcasts
from torch_robust._median.median import Dims, Reduction

# Ten symmetric values seldom reach this many times further on one side of their mean.
SYMMETRIC_RANGE = 2.0
LONGEST_TAIL = (
    64.0  # times the kept values' range; a lognormal's with sigma 1.5 seldom goes further
)


class EntrywiseFit(NamedTuple):
    """What `fit_entrywise_mean` returns: the mean, the values that it used, and its uncertainty.

    Only `location` carries a gradient.

    Attributes:
        location: the estimate, which is the plain mean of the values that were kept.
        inliers: booleans in the shape of `x`. True marks a value that was kept, and False one that
            was rejected, masked, NaN or infinite.
        standard_error: the expected size of the random error in each entry of `location`. It is
            NaN if fewer than two values were kept and no `noise` was given.

    Example:
        >>> fit = fit_entrywise_mean(torch.tensor([100.0, 101.0, 130.0]), 0, noise=1)
        >>> location, inliers, standard_error = fit
        >>> location, inliers
        (tensor(100.5000), tensor([ True,  True, False]))
    """

    location: Tensor
    inliers: Tensor
    standard_error: Tensor


def kept_mean(x: Tensor, kept: Tensor, dims: int = 1) -> Tensor:
    """The mean of the `kept` values along the last `dims` dimensions; NaN without any."""
    x, kept = x.flatten(-dims), kept.flatten(-dims)
    halves = x.to(devices.at_least_float32(x.dtype)) / 2  # their differences cannot overflow
    # Offsets from one kept value are exactly zero where the values agree.
    anchor = halves.detach().where(kept, -torch.inf).amax(-1, keepdim=True)
    size = kept.sum(-1, keepdim=True, dtype=torch.int32)
    terms = (halves - anchor).where(kept, 0).div_(size.clamp(min=1))
    result = 2 * (anchor + terms.sum(-1, keepdim=True))
    return result.where(size > 0, torch.nan)[..., 0].to(x.dtype)


def _norm(values: Tensor) -> Tensor:
    """Along the last dimension, at any scale."""
    unit = values.abs().amax(-1, keepdim=True)
    return unit[..., 0] * (values / unit.where(unit > 0, 1)).square().sum(-1).sqrt()


def _may_be_honest(residuals: Tensor, kept: Tensor, present: Tensor) -> Tensor:
    """The `kept` values, and those that may end a long tail of theirs.

    Whether such a value goes is a matter of chance, and so adds to the error. The more lopsided the
    kept values are, the further their tail may reach.
    """
    inside = residuals.where(kept, 0)
    up, down = inside.amax(-1, keepdim=True), -inside.amin(-1, keepdim=True)
    longer, shorter = up.maximum(down), up.minimum(down)
    reach = longer * ((longer / shorter).square() - SYMMETRIC_RANGE**2).clamp(0, LONGEST_TAIL)
    outward = residuals.where(up > down, -residuals)
    return kept | (present & (outward > 0) & (outward < reach))


def _standard_error(
    values: Tensor, kept: Tensor, mask: Tensor | None, noise: Tensor | None, dims: int
) -> Tensor:
    x, kept = values.flatten(-dims).to(devices.at_least_float32(values.dtype)), kept.flatten(-dims)
    size = kept.sum(-1).to(x.dtype)
    if (noise := noise_in_slices(noise, values, dims)) is None:
        residuals = x - kept_mean(x, kept)[..., None]
        counted = _may_be_honest(residuals, kept, has_value(values, mask).flatten(-dims))
        error = _norm(residuals.where(counted, 0)) / (size * (size - 1)).sqrt()
    else:
        error = _norm(noise.where(kept, 0)) / size
    return error.to(values.dtype)


def _aligned(values: Tensor, name: str, x: Tensor) -> Tensor:
    """On x's device, with as many dimensions."""
    if not broadcasts(values, x.shape):
        raise ValueError(
            f"{name} must broadcast to x's shape {tuple(x.shape)}, got {tuple(values.shape)}"
        )
    return values.to(x.device)[(None,) * (x.dim() - values.dim())]


def _warn_of_excess(
    x: Tensor, mask: Tensor | None, eps: float, kept: Tensor, excess: Tensor
) -> None:
    # Among many short slices, a few look remote by chance.
    if known_true((count := excess.count_nonzero()) > CHANCE * excess.numel()):
        worst = (excess == excess.max()).nonzero()[0].tolist()
        at = tuple(
            i if own > 1 else slice(None) for i, own in zip(worst, excess.shape, strict=True)
        )
        size = has_value(x[at], None if mask is None else mask.expand_as(x)[at]).sum()
        message = eps_too_low(eps, int(excess.max()), int(size), int(kept[at].sum()), "values")
        warn_caller(f"{message} (the worst of {int(count)} such entries)")


def _warn_of_lost_variation(
    x: Tensor, mask: Tensor | None, eps: float, kept: Tensor, lost: Tensor, dims: tuple[int, ...]
) -> None:
    """As in `mean`, a lone value is a plain fault. Among rounded values, some tie by chance."""
    if not known_true((lost.sum() > 1) & ((count := lost.count_nonzero()) > CHANCE * lost.numel())):
        return
    if 2 * count > (has_value(x, mask) & ~kept).any(dims).sum():
        warn_caller(
            f"{int(count)} of {lost.numel()} entries lost all their variation: most of their "
            f"values are equal, and with eps={eps:g} the other {int(lost.sum())} were left out. If "
            "those are honest, as sparse counts or ReLU features are, pass eps=0 to keep them"
        )


def _warn_of_no_noise(x: Tensor, mask: Tensor | None, eps: float, judged: Entries) -> None:
    silent = judged.noise is not None and known_true(judged.noise == 0)
    if silent and known_true(has_value(x, mask) & ~judged.kept):
        warn_caller(
            "noise='shared' found no noise: nearly all values equal their slice's median, and with "
            f"eps={eps:g} the others were left out. If they are faint counts, pass the size of "
            "one count as noise"
        )


def _judged(
    x: Tensor, dims: tuple[int, ...], eps: float, mask: Data | None, noise: Noise
) -> tuple[Tensor, Tensor, Tensor | None, Tensor | None]:
    """Views of x, the values that stay, the mask and the noise, with `dims` moved last."""
    eps, deviation, last = check_eps(eps), as_noise(noise), tuple(range(-len(dims), 0))
    real = None if mask is None else _aligned(as_flags(mask, "entries"), "mask", x)
    if isinstance(deviation, Tensor):
        if deviation.itemsize > 4:  # MPS cannot take float64
            deviation = deviation.to(devices.at_least_float32(x.dtype))
        check_deviations(deviation := _aligned(deviation, "noise", x), x, real)
        deviation = deviation.movedim(dims, last)
    x, real = x.movedim(dims, last), None if real is None else real.movedim(dims, last)
    judged = choose_entries(x, eps, deviation, real, len(dims))
    if judged.excess is not None and judged.lost is not None:
        _warn_of_lost_variation(x, real, eps, judged.kept, judged.lost, last)
        _warn_of_excess(x, real, eps, judged.kept, judged.excess)
    elif isinstance(deviation, str):
        _warn_of_no_noise(x, real, eps, judged)
    return x, judged.kept, real, judged.noise


def entrywise_mean(
    x: Data,
    dim: Dims,
    eps: float = 0.1,
    keepdim: bool = False,
    *,
    mask: Data | None = None,
    noise: Noise = None,
) -> Tensor:
    r"""The mean along `dim`, in which each entry of the result rejects its own outliers.

    Use it where every row may have a few bad values, as in a stack of images with cosmic rays.
    There `mean` would have to drop whole images. The values that are averaged into one entry are
    called a slice, and the result is the plain mean of the set :math:`K` of those that are kept:

    .. math:: \hat\mu = \frac{1}{|K|} \sum_{i \in K} x_i

    By default a slice keeps the values that `mean` would keep of it. That needs five values or
    more to work well. If you give the `noise`, a slice of :math:`n` values keeps its one or two
    middle values, and every value with

    .. math:: |x_i - \operatorname{median}(x)| \le 4 \sqrt{\sigma_i^2 + \frac{\pi S^2}{2 n}}

    Here :math:`\sigma_i` is the value's noise, and :math:`S` is the slice's median noise. Values
    that are far more precise than that must also agree with each other.

    NaN, infinite and masked values are left out, however many there are, and get zero gradient.
    A slice with no other values gives NaN. A large stack is worked on in blocks of whole slices.

    Args:
        x: the values, as a tensor, an array or nested lists.
        dim: the dimension to average over, or a tuple of them.
        eps: the share of all values that may be bad, in [0, 0.5). Bad values fall unevenly, so a
            slice of n values may lose up to `ceil(1.5 * eps * n)`, but never half. Extremely
            distant values are left out even beyond that, with a warning if it happens often. That
            needs a scale, so it does not apply where the other values are all equal.
        keepdim: whether the result keeps `dim`, with size 1.
        mask: booleans that broadcast to the shape of `x`, and are True for the values to use.
        noise: the standard deviation of a good value. Give a number, a tensor that broadcasts to
            the shape of `x`, or `"shared"` to estimate one number for all slices. For faint counts,
            give the size of one count. With a noise, `eps` does not limit how many values are
            rejected, except that `eps=0` keeps them all.

    Returns:
        A tensor in the shape of `x` without `dim`. It has the dtype of a floating-point `x`.

    Example:
        >>> frames = torch.tensor([[1000.0, 7.0], [1010.0, 8.0], [5000.0, 9.0]])
        >>> entrywise_mean(frames, 0, eps=0.34)
        tensor([1005.,    8.])
        >>> entrywise_mean(torch.tensor([100.0, 101.0, 130.0]), 0, noise=1)
        tensor(100.5000)
    """
    x = as_tensor(x)
    reduction = Reduction.of(x, dim)
    x, kept, *_ = _judged(x, reduction.dims, eps, mask, noise)
    return reduction.restored(each_slice(kept_mean, len(reduction.dims), x, kept), keepdim)


def fit_entrywise_mean(
    x: Data,
    dim: Dims,
    eps: float = 0.1,
    keepdim: bool = False,
    *,
    mask: Data | None = None,
    noise: Noise = None,
) -> EntrywiseFit:
    r"""`entrywise_mean`, together with the values that it kept and its standard error.

    Let :math:`K` be the :math:`k` values that are kept for one entry, and :math:`\hat\mu` their
    mean. The standard error comes from each value's noise :math:`\sigma_i` if `noise` is given, and
    otherwise from the spread of those values:

    .. math::
        \frac{1}{k} \sqrt{\sum_{i \in K} \sigma_i^2} \qquad \text{or} \qquad
        \sqrt{\frac{\sum_{i \in K} (x_i - \hat\mu)^2}{k (k - 1)}}

    If the kept values have a long tail, the second sum also takes in the values that were cut from
    its end. It does not cover the error from a bad value that was kept.

    Args:
        x, dim, eps, mask, noise: as in `entrywise_mean`.
        keepdim: whether `location` and `standard_error` keep `dim`, with size 1.

    Returns:
        An `EntrywiseFit`, which is the named tuple `(location, inliers, standard_error)`.

    Example:
        >>> fit = fit_entrywise_mean(torch.tensor([100.0, 101.0, 130.0]), 0, noise=1)
        >>> fit.inliers, fit.standard_error
        (tensor([ True,  True, False]), tensor(0.7071))
    """
    x = as_tensor(x)
    reduction = Reduction.of(x, dim)
    x, kept, *rest = _judged(x, reduction.dims, eps, mask, noise)
    dims = len(reduction.dims)
    return EntrywiseFit(
        reduction.restored(each_slice(kept_mean, dims, x, kept), keepdim),
        kept.movedim(tuple(range(-dims, 0)), reduction.dims),
        reduction.restored(each_slice(_standard_error, dims, x.detach(), kept, *rest), keepdim),
    )
