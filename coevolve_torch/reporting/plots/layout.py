"""Places for a graph's nodes in a drawing."""

import numpy as np
import scipy.sparse

from coevolve_torch.support.arrays import Array

_ROUNDS, _MOST_PUSHING = 200, 500


def spring_layout(graph: scipy.sparse.csr_array, seed: int) -> Array:
    """Fruchterman and Reingold's: links pull and nodes push; in a large graph, a sample of them each round."""
    random, nodes, links = np.random.default_rng(seed), graph.shape[0], graph.tocoo()
    places = random.normal(size=(nodes, 2)) * np.sqrt(nodes)
    for heat in np.geomspace(np.sqrt(nodes), 0.05, _ROUNDS):
        apart = places[:, None] - places[random.permutation(nodes)[:_MOST_PUSHING]]
        force = (apart / ((apart**2).sum(2, keepdims=True) + 1e-2)).mean(1) * nodes - places / 2
        pull = places[links.col] - places[links.row]
        np.add.at(force, links.row, pull * np.linalg.norm(pull, axis=1, keepdims=True))
        places += force * np.minimum(1, heat / (np.linalg.norm(force, axis=1, keepdims=True) + 1e-9))
    return places
