"""Simulators that make truths for twin experiments, and patterns in which to observe them."""

from jenjoi.systems import ks, patterns

__all__ = ["ks", "patterns"]
