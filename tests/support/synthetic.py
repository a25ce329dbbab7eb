"""Synthetic networks and experiments."""

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.spatial import KDTree


def adjacency(neighbours):
    n, k = neighbours.shape
    return sp.csr_array((np.ones(n * k), (np.repeat(np.arange(n), k), neighbours.ravel())), (n, n))


def torus(n, rng, k=5):
    """Units uniform on a torus, each naming its k nearest."""
    points = rng.random((n, 2))
    return adjacency(KDTree(points, boxsize=1).query(points, k + 1)[1][:, 1:])


def strangers(n, rng, k=5):
    """Each unit names k others at random, so neighbourhoods overlap little but with many."""
    steps = np.sort(rng.integers(1, n - k + 1, (n, k)), axis=1) + np.arange(k)
    return adjacency((np.arange(n)[:, None] + steps) % n)


def second_ring(network):
    """The units at distance exactly 2."""
    near = network + sp.eye_array(network.shape[0])
    return sp.csr_array(((near @ near) > 0).astype(float) - (near > 0).astype(float))


def experiment(n, seed, affected=0.22, base=0.45, network=torus, ring=False):
    """Bernoulli(0.5). The affected have Y = 1 when exposed; the rest have a constant outcome."""
    rng = np.random.default_rng(seed)
    links = network(n, rng)
    x = (rng.random(n) < 0.5).astype(int)
    counted = second_ring(links) if ring else links
    exposed = counted @ x >= counted.sum(axis=1) / 2
    y = np.where(rng.random(n) < affected, exposed, rng.random(n) < base).astype(int)
    return pd.DataFrame({"Y": y, "X": x, "stratum": rng.integers(4, size=n)}), links
