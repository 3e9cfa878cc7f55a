"""Gaussian state-space models of a field, and their exact posteriors. Fields are flat here: `(values,)`."""
