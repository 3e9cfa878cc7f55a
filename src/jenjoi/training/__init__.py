"""From past frames to a calibrated model."""
