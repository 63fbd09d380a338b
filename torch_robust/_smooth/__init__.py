"""`method="smooth"`: a weighted mean and covariance, continuous in the rows. Begin at steps.py."""
