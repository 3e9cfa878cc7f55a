"""Fitting the linear-Gaussian model: a vector autoregression on EOFs, or a space-time Matérn kernel."""
