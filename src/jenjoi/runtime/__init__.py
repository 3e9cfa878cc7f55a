"""Devices, memory, arrays and files: what the machine gives."""
