"""The one path from checked inputs to a labelled result."""
