"""One file of settings per experiment."""
