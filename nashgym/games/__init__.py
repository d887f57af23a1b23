"""Payoffs, feasible sets, best responses and their compiled kernels."""
