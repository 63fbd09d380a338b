"""`fit_cellwise`, for tables in which single cells are outlying."""
