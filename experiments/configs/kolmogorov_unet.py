"""The table with the paper's network, 24 residual blocks, trained for as long. It needs a GPU.

The paper does not give its widths; these make tens of millions of weights.
"""

from ml_collections import ConfigDict

from experiments.configs import common, kolmogorov_table


def get_config() -> ConfigDict:
    return common.with_unet(kolmogorov_table.get_config(), axes=2, widths=(96, 192, 384), blocks=4)
