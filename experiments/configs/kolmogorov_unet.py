"""The table with the authors' conditional network, trained for as long and on as much data. It needs a GPU.

It has the size of their own config. Unlike theirs, it corrects the forecast of a fitted equation.
"""

from ml_collections import ConfigDict

from experiments.configs import common, kolmogorov_table

# Each run comes with its three reflections, which makes 820 trajectories for the authors' 819.
DATA = {"runs": 205, "frames": 64, "batch": 32}


def get_config() -> ConfigDict:
    config = common.with_unet(kolmogorov_table.get_config(), axes=2, widths=(96, 192, 384), blocks=3)
    config.training.update(DATA)
    return config
