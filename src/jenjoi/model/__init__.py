"""The denoiser, its surrogate, and how both are fitted."""
