"""The table with the network of the paper's authors, trained for as long. It needs a GPU."""

from ml_collections import ConfigDict

from experiments.configs import common, ks_table


def get_config() -> ConfigDict:
    return common.with_unet(ks_table.get_config(), axes=1, widths=(64, 128, 256, 1024), blocks=3)
