"""One colour for each method, the same in every figure."""

OURS = "#0072b2"  # torch_robust's default for the task
MINIMAX = "#9b51c4"  # method="minimax"
SMOOTH = "#cc2d7a"  # method="smooth"
PLAIN = "#d55e00"  # the plain mean or covariance
CLIPPED = "#e6ab02"  # the plain mean, with its norm clipped
MEDIAN = "#009e73"  # the median or the MAD of each column
NO_FAULT = "#c4c4c4"  # data, or a run, with nothing wrong

ONE_ROUND = "#56b4e9"  # `aggregate` without a history
TRAINING_MEAN = "#e377c2"
GEOMETRIC_MEDIAN = "#7f9a1e"
KRUM = "#8c564b"
CENTERED_CLIP = "#7f7f7f"
TRIMMED_MEAN = "#222222"
