"""The default method of `mean` and `cov`, which chooses rows. Begin at steps.py."""
