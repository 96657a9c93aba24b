"""The connected parts of a graph."""

import numpy as np

from registration.core.arrays import Indices


def component_labels(count: int, first: Indices, second: Indices) -> Indices:
    """For each of `count` nodes, the number of its part. Edges run from `first` to `second`."""
    from scipy.sparse import coo_array, csgraph

    edges = coo_array((np.ones(len(first), bool), (first, second)), (count, count))
    labels: Indices = csgraph.connected_components(edges, directed=False)[1]
    return labels
