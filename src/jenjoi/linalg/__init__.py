"""Covariances that multiply, and the solvers that need nothing more."""
