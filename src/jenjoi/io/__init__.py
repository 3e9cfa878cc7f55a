"""Files and labelled data. Importing this package loads neither xarray nor orbax."""
