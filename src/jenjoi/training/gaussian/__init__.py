"""Fitting the Gaussian model, and letting it compete with the learned one."""
