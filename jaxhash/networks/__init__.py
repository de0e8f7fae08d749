"""DSH and DHN as they were published: whole networks, which learn from pixels."""

from jaxhash.networks import _dhn, _dsh

NETWORKS = {"dsh": _dsh.NETWORK, "dhn": _dhn.NETWORK}
