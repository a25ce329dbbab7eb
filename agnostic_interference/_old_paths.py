"""Where the modules are now that earlier releases named in pickled designs and networks."""

from __future__ import annotations

import importlib
import sys

OLD_PATHS = {
    "_designs": "_design",
    "_designs.clusters": "_design.clusters",
    "_designs.custom": "_design.custom",
    "_designs.two_stage": "_design.clusters",
    "_designs.units": "_design.units",
    "_networks": "_inputs.networks",
    "_networks.edges": "_inputs.networks.edges",
    "_networks.matching": "_inputs.networks.matching",
    "_networks.network": "_inputs.networks.network",
}


def register() -> None:
    """Let pickle find each of them under its old name."""
    for old, new in OLD_PATHS.items():
        sys.modules[f"{__package__}.{old}"] = importlib.import_module(f".{new}", __package__)
