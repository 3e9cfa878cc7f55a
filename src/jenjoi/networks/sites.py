"""The network for sites, graphs and meshes."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jenjoi.grid.sites import Sites
from jenjoi.networks.patch import PatchNetwork

_NEIGHBOURS = 3


class SiteNetwork(PatchNetwork):
    """The blocks of `PatchNetwork`, which mix each site with some of its neighbours and with the mean of all.

    A dilation of d takes every d-th of the neighbours, in the order of their distance.
    """

    sites: Sites | None = None

    def _with_neighbours(self, h: Array, distance: int) -> Array:
        assert self.sites is not None
        near = self.sites.neighbours(_NEIGHBOURS * distance)[:, distance - 1 :: distance].astype(np.int32)
        overall = jnp.broadcast_to(h.mean(axis=1, keepdims=True), h.shape)
        return jnp.concatenate([h, h[:, near].reshape(*h.shape[:2], -1), overall], axis=-1)


def site_network(sites: Sites) -> SiteNetwork:
    return SiteNetwork((1,), (False,), 32, (1, 3, 1), sites)
