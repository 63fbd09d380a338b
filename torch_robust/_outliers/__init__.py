"""`outliers`, `OutlierDetector` and `mahalanobis`."""
