"""The architectures that correct the surrogate."""
