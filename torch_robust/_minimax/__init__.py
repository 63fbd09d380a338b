"""The estimators of Minasyan and Zhivotovskiy themselves; docs/minimax.md describes them.

Equation numbers are those of arXiv 2301.09024. Behind the operators, tensors lead with exactly one
batch dimension, and m is the number of coordinates that are solved in.
"""
