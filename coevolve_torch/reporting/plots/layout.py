"""Places for a graph's nodes in a drawing."""

import numpy as np
import scipy.sparse

from coevolve_torch.support.arrays import Array

_ROUNDS = 200  # more settle the picture further, and take longer
_MOST_PUSHING = 500  # nodes that push in a round, which keeps its cost linear in the nodes
_LAST_STEP = 0.05  # the most that a node moves in the last round, where a link is about 1 long
_SOFTENING = 1e-2  # added to a squared distance, so that nodes in one place do not fly apart


def spring_layout(graph: scipy.sparse.csr_array, seed: int) -> Array:
    """Fruchterman and Reingold's: links pull and nodes push; in a large graph, a sample of them each round.

    Returns places of shape (nodes, 2).
    """
    random = np.random.default_rng(seed)
    nodes = graph.shape[0]
    links = graph.tocoo()
    places = random.normal(size=(nodes, 2)) * np.sqrt(nodes)
    for longest_step in np.geomspace(np.sqrt(nodes), _LAST_STEP, _ROUNDS):
        pushing = random.permutation(nodes)[:_MOST_PUSHING]
        apart = places[:, None] - places[pushing]
        push = (apart / ((apart**2).sum(2, keepdims=True) + _SOFTENING)).mean(1) * nodes
        force = push - places / 2  # a pull to the centre keeps unlinked parts in the picture
        pull = places[links.col] - places[links.row]
        np.add.at(force, links.row, pull * np.linalg.norm(pull, axis=1, keepdims=True))
        strength = np.linalg.norm(force, axis=1, keepdims=True)
        places += force * np.minimum(1, longest_step / (strength + 1e-9))
    return places
