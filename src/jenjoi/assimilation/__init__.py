"""Running a filter or the smoother, from the user's inputs to a labelled result."""
