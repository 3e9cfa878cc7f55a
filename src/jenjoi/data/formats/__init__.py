"""Files to xarray or pandas, and back."""
