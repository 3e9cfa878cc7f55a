"""Simulators that make truths for twin experiments, and patterns in which to observe them."""

from jenjoi.systems import arz, kolmogorov, ks, patterns

__all__ = ["arz", "kolmogorov", "ks", "patterns"]
