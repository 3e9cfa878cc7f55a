"""Gridded xarray objects, matched to a model's cells and frames."""
