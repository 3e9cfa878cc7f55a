"""`train` and `filter` at their defaults, on every case, beside the strongest simple rival of each."""
