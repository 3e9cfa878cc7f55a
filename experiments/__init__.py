"""The experiments behind every figure in the docs. Run them from the checkout, as modules."""
