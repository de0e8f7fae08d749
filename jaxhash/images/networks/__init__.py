"""DSH and DHN as they were published: whole networks, which learn from pixels."""

from jaxhash.images.networks import dhn, dsh

NETWORKS = {"dsh": dsh.NETWORK, "dhn": dhn.NETWORK}
