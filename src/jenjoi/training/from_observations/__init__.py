"""Learning with no clean archive."""
