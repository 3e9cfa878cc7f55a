"""What users hand in, matched to a model's grid and clock. Importing the package loads no xarray."""
