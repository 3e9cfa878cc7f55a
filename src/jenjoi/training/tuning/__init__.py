"""Choosing by held-out scores: the settings of a method, and the method of a model."""
