"""What names, units, times and coordinates mean, whichever file they came from."""
