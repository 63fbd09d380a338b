"""Draw a subsample that an attacker cannot predict, and so cannot fill or avoid. No gradients."""

import hashlib
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

from torch_robust._backend.devices import readable
from torch_robust._backend.host_selection import each_block
from torch_robust._backend.memory import row_blocks
from torch_robust._backend.ranks import ALONE, Ranks
from torch_robust._filter.budget import running_count

HASHED_PIECES = 8  # for threads to share; fixed, so that every machine draws the same rows
WORD = 2**31  # the product of two words fits int64
SPREADER = 0x4F1BBCDD  # WORD over the golden ratio, which spreads multiples most evenly; odd
SECRET = secrets.randbits(64)
INTEGERS = {2: torch.int16, 4: torch.int32, 8: torch.int64}
_REPEATABLE = ContextVar("repeatable", default=False)


@contextmanager
def repeatable_draws() -> Iterator[None]:
    """Make every process draw the same rows from the same input, as deterministic mode does."""
    token = _REPEATABLE.set(True)
    try:
        yield
    finally:
        _REPEATABLE.reset(token)


def digest(x: Tensor) -> int:
    """A cryptographic hash of every value of x, which is on the CPU, in 64 bits."""
    pieces = x.chunk(HASHED_PIECES)
    states = [hashlib.sha256() for _ in pieces]

    def feed(some: slice) -> None:
        for rows, state in zip(pieces[some], states[some], strict=True):
            for block in row_blocks(rows):
                state.update(rows[block].contiguous().view(-1).view(torch.uint8).numpy().data)

    each_block(feed, len(pieces), 1)
    return int.from_bytes(hashlib.sha256(b"".join(s.digest() for s in states)).digest()[:8])


def _words(seed: int, checksum: Tensor) -> Tensor:
    return torch.stack([checksum ^ (part % WORD) for part in divmod(seed, WORD)]) % WORD


def _key(x: Tensor, shifts: Tensor | None, ranks: Ranks) -> Tensor:
    """Two words on x's device, from the caller's `shifts` if there are any.

    Else they come from a hash, so that any change to a row draws anew. An accelerator has no
    cryptographic one, and an attacker could steer a checksum. There the key is this process's
    secret, which the checksum only varies from one sample to the next.
    """
    if shifts is not None:
        return (shifts[:2] * WORD).long().to(x.device)
    zero = x.new_zeros((), dtype=torch.int64)
    repeatable = _REPEATABLE.get() or torch.are_deterministic_algorithms_enabled()
    if x.is_cpu or (repeatable and readable(x)):
        own = _words(digest(x.cpu()), zero)
    else:
        bits = x.view(INTEGERS[x.element_size()])
        own = _words(SECRET, bits.sum(dtype=bits.dtype).long())
    keys = ranks.stacked(own)
    return own if len(keys) == 1 else _words(digest(keys.cpu()), zero)


def random_words(key: Tensor, size: int) -> Tensor:
    """Each position scrambled with the key. Unlike torch's generators, all devices agree on it."""
    words = torch.arange(size, device=key.device)
    for part in key.repeat(2):
        words = (words ^ part) * SPREADER % WORD
        words = words ^ (words >> 16)
    return words


def drawn_rows(
    x: Tensor, finite: Tensor, size: int, shifts: Tensor | None, ranks: Ranks = ALONE
) -> Tensor:
    """The position of one random row in each of `size` stretches of the `finite` rows.

    It is -1 where another rank holds that row.
    """
    own, key = finite.count_nonzero(), _key(x, shifts, ranks)
    bounds = torch.arange(size + 1, device=x.device) * ranks.total(own) // size
    drawn = bounds[:-1] + random_words(key, size) % bounds.diff().clamp(min=1) - ranks.before(own)
    places = running_count(finite)
    picks = torch.searchsorted(places, drawn.to(places.dtype), right=True)
    return picks.where((drawn >= 0) & (drawn < own), -1)


def picked(values: Tensor, picks: Tensor, ranks: Ranks = ALONE) -> Tensor:
    """The drawn rows of `values`, `(n, m)`, on every rank."""
    return ranks.total(values[picks].masked_fill_(picks[:, None] < 0, 0))
