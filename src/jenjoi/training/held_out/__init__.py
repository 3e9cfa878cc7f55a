"""Held-out problems, and the one harness that scores a method on them."""
