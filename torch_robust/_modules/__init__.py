"""The layers, and every aggregator but the default of `aggregate`."""
