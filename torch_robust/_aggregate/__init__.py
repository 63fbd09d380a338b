"""`aggregate`, `History` and `ConsensusMean`. Begin at round.py."""
