"""Devices, memory, compilation, array inputs and safe file writes."""
