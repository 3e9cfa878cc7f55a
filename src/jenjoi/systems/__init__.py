"""Simulators that make truths for twin experiments, and patterns in which to observe them."""

from jenjoi.systems import arz, kolmogorov, ks, lorenz63, lorenz96, patterns

__all__ = ["arz", "kolmogorov", "ks", "lorenz63", "lorenz96", "patterns"]
