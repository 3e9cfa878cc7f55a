"""Choosing a method's settings on held-out frames."""
