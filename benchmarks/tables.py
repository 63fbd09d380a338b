"""Lay a benchmark's figures out so that each cell holds one, under a heading that names it."""

RATIOS, TASKS = ("clean", "far", "worst"), ("mean", "covariance")
# A benchmark may join several figures by " / ". These are their names: for the whole table, which
# then gets a row for each, or by the title of a column, which then becomes several.
PARTS = {
    **dict.fromkeys(["mean_accuracy", "cov_accuracy", "cov_peers", "other_shares"], RATIOS),
    **dict.fromkeys(["real_mean", "real_cov"], ("clean", "far", "foreign", "worst")),
    **dict.fromkeys(["cells_census", "cells_attack"], TASKS),
    "long_samples": ("default", "plain"),
    "device_costs": ("without TF32", "with TF32"),
    "detector_false_alarms": ("new rows", "fitted rows"),
    "detector_clusters": ("the cluster", "other rows"),
    "minimax_optimum": ("average", "worst"),
    "sharded": dict.fromkeys(["seconds", "MiB sent by a rank"], TASKS),
    "hooks": dict.fromkeys(
        ["step, ms", "peak memory, MiB", "sent, in gradients"], ("plain", "hook")
    ),
    "entrywise": dict.fromkeys(["error", "ms"], ("ours", "`sigma_clip`")),
    "known_noise": {"ms": ("`noise=None`", "`noise=1`", '`noise="shared"`')},
    "loss_scale": {"steps left out": ("that rank", "the others")},
    "detector_long": dict.fromkeys(["`outliers`", "`forward`"], ("seconds", "memory")),
    "training_settings": {"no attacker": ("with a history", "one round", "plain")},
    "rule_ablation": dict.fromkeys(["with a history", "one round"], ("on", "off")),
    "ablation": {
        **dict.fromkeys(["clean", "sentinel", "noise", "shifted", "relation", "Gaussian"], TASKS),
        "real mean": ("clean", "worst"),
        "widened": ("one axis", "all columns", "a small column"),
    },
}
WIDEST = 12  # columns; a wider table is turned on its side


def _parts(cell, count, lone):
    """A cell with one figure gives what `lone` makes of it."""
    parts = cell.split(" / ")
    return parts if len(parts) == count else lone(cell, count)


def _in_columns(header, rows, names):
    titles = [[f"{t}: {part}" for part in names[t]] if t in names else [t] for t in header]
    table = [
        [
            part
            for cell, own in zip(row, titles, strict=True)
            for part in _parts(cell, len(own), lambda c, k: [c] * k)
        ]
        for row in rows
    ]
    table.insert(0, [title for own in titles for title in own])
    return table if len(table[0]) <= WIDEST else [list(line) for line in zip(*table, strict=True)]


def _in_rows(header, rows, names):
    """The labels of a row come before its first joined cell. A lone figure is the last part."""
    labels = min(at for row in rows for at, cell in enumerate(row) if " / " in cell)
    table = [[*header[:labels], "figure", *header[labels:]]]
    for part, name in enumerate(names):
        for row in rows:
            cells = [
                _parts(cell, len(names), lambda c, k: ["-"] * (k - 1) + [c])[part]
                for cell in row[labels:]
            ]
            if set(cells) != {"-"}:
                table.append([*row[:labels], name, *cells])
    return table


def markdown(name, header, rows):
    header, *rows = ([str(cell) for cell in line] for line in (header, *rows))
    if names := PARTS.get(name):
        header, *rows = (_in_columns if isinstance(names, dict) else _in_rows)(header, rows, names)
    return "\n".join(
        "| " + " | ".join(line) + " |" for line in [header, ["---"] * len(header), *rows]
    )
