"""The default filter. `method.py` has its steps, and each other file one of their parts."""
