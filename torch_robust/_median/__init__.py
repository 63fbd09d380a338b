"""`median`, `mad` and `smoothed_median`."""
