"""Matrix-free covariances, and the solvers that need only their products."""
