"""The trained model: its normalisation, its surrogate and its dynamics."""
