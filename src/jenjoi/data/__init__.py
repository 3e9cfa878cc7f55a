"""Reading users' data and matching it to a model's grid and times. Importing this loads no xarray."""
