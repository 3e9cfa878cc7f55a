"""The parts of a model that are fitted beside its network."""
