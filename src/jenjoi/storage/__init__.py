"""Checkpoints, their formats, and the folders from which long runs resume."""
