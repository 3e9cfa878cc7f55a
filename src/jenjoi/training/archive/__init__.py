"""Past frames, read, normalised and cut into windows."""
