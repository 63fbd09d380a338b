"""The sorting network that the short-slice kernel and the CPU path share."""


def list_comparators(length: int) -> tuple[tuple[int, int], ...]:
    """Batcher's odd-even merge sort: index pairs whose first index receives the smaller value."""
    pairs = []
    for run in (2**level for level in range((length - 1).bit_length())):
        gap = run
        while gap:
            for start in range(gap % run, length - gap, 2 * gap):
                for index in range(start, min(start + gap, length - gap)):
                    if index // (2 * run) == (index + gap) // (2 * run):
                        pairs.append((index, index + gap))
            gap //= 2
    return tuple(pairs)
