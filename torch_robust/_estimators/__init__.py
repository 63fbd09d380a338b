"""`mean`, `cov` and their `fit_` functions, by any method."""
