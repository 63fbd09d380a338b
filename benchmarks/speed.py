"""Time and memory, as ratios within one run. float32, without gradients unless a row says so."""

import warnings
from functools import partial

import torch
from common import DEVICE, byzfl, caf, extra_bytes, in_new_process, run, seconds
from sklearn.covariance import MinCovDet
from tqdm import tqdm

import torch_robust as tr

EPS = 0.2
WIDE = 32, 2**20
LONG = [(10**6, 64), (10**5, 768)]


def sample(*shape, shift=10.0):
    """Standard normal rows, of which a tenth are moved by `shift` in every column."""
    x = torch.randn(shape, device=DEVICE)
    x[..., : shape[-2] // 10, :] += shift
    return x


def _wide_cases():
    x, w = sample(*WIDE), torch.rand(WIDE[0], device=DEVICE)
    products = {"`x @ x.T` and `w @ x`": lambda: (x @ x.T, w @ x)}
    both = {**products, "ByzFL CAF": partial(caf, x, EPS)}
    yield "mean, 32 x 2^20", partial(tr.mean, x, EPS), both
    yield "mean, 32 x 2^20, scaled by 1e25", partial(tr.mean, 1e25 * x, EPS), products
    yield "median, 32 x 2^20", partial(tr.median, x, 0), {"`torch.median`": partial(x.median, 0)}
    peers = byzfl()
    for ours, theirs in [
        (tr.TrimmedMean(7 / 32), peers.TrMean(7)),
        (tr.GeometricMedian(), peers.GeometricMedian()),
        (tr.MultiKrum(7 / 32), peers.MultiKrum(7)),
        (tr.NearestNeighborMixing(7 / 32), peers.NNM(7)),
    ]:
        yield f"{type(ours).__name__}, 32 x 2^20", partial(ours, x), {"ByzFL": partial(theirs, x)}
    big = sample(32, 10_000_000)
    yield (
        "aggregate, 32 x 10M",
        partial(tr.aggregate, big, EPS),
        {"`mean`": partial(tr.mean, big, EPS)},
    )


def _ratio(ours, theirs):
    ratio = ours / theirs
    return f"{ratio:.1f}x its time" if ratio >= 1 else f"{1 / ratio:.1f}x faster"


def speed():
    table = []
    for case, ours, peers in tqdm(_wide_cases(), "speed"):
        with warnings.catch_warnings(action="ignore"):
            mine, *others = seconds(ours, *peers.values(), budget=1)
        for peer, other in zip(peers, others, strict=True):
            table.append([case, f"{1e3 * mine:.0f}", peer, _ratio(mine, other)])
    return ["case", "ms", "beside", "ratio"], table


def _nudged(x):
    """Copies with 2% of the rows moved: by 3 in every column, and by 4 along one direction."""
    direction = torch.nn.functional.normalize(torch.randn(x.shape[-1], device=DEVICE), dim=0)
    rows = (torch.rand(x.shape[:-1], device=DEVICE) < 0.02)[..., None]
    return x + 3 * rows, x + 4 * rows * direction


def tall_speed():
    peers = {
        "`torch.median`": lambda x: x.median(-2) if x.shape[-1] > 1 else x.median(),
        "`x.mean(0)`": lambda x: x.mean(0),
        "`torch.cov`": lambda x: x.T.cov(),
        "ByzFL CAF": lambda x: caf(x, 0.1),
        "MinCovDet": lambda x: MinCovDet().fit(x.cpu().numpy()),
    }
    cases = [
        (tr.mean, (10**6, 1), "`torch.median`"),
        *((tr.mean, shape, "`x.mean(0)`") for shape in LONG),
        *((tr.cov, shape, "`torch.cov`") for shape in LONG),
        *((ours, (2560, 64, 16), "`torch.median`") for ours in (tr.mean, tr.cov)),
        (tr.mean, (2000, 50), "ByzFL CAF"),
        (tr.cov, (2000, 30), "MinCovDet"),
    ]
    table = []
    for ours, shape, peer in tqdm(cases, "tall"):
        x = sample(*shape, shift=0)
        calls = [partial(ours, rows) for rows in (x, *_nudged(x))]
        *times, other = seconds(*calls, partial(peers[peer], x), budget=12)
        case = f"{ours.__name__}, {' x '.join(map(str, shape))}"
        table.append([case, f"{1e3 * times[0]:.0f}", peer, *(_ratio(t, other) for t in times)])
    return ["case", "ms", "beside", "clean", "2% moved", "2% hidden"], table


def median_with_nan():
    table = []
    for shape, dim in ((31, 512, 512), 0), ((200, 40000), 0), ((4000, 2000), 1):
        x = torch.randn(shape, device=DEVICE)
        incomplete = x.where(torch.rand_like(x) > 0.2, torch.nan)
        calls = (partial(tr.median, values, dim, missing="cells") for values in (x, incomplete))
        complete, ours, peer = seconds(*calls, partial(incomplete.nanmedian, dim))
        figures = f"{1e3 * complete:.0f}", f"{1e3 * ours:.0f}", f"{ours / peer:.2f}"
        table.append([" x ".join(map(str, shape)), dim, *figures])
    return ["shape", "dim", "ms without NaN", "ms with NaN", "over `torch.nanmedian`"], table


def _cost(name, shape):
    function = getattr(tr, name)
    torch.set_num_threads(1)
    function(sample(*shape[:-2], min(shape[-2], 100), min(shape[-1], 2**13)))
    x = sample(*shape, shift=0)
    return extra_bytes(lambda: function(x)), x.nbytes


def memory():
    table = []
    cases = {"mean": [WIDE, *LONG, (10**7, 64)], "cov": LONG}
    for name, shape in tqdm([(key, s) for key in cases for s in cases[key]], "memory"):
        extra, size = in_new_process(_cost, name, shape)
        figures = f"{extra / 2**20:.0f}", f"{extra / size:.2f}"
        table.append([name, " x ".join(map(str, shape)), *figures])
    return ["function", "shape", "extra MiB", "extra / input"], table


if __name__ == "__main__":
    run([tall_speed, speed, median_with_nan, memory])
