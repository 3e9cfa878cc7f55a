"""Learning a model from noisy, gappy observations, with no clean archive."""
