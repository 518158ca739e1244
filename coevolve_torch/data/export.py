"""The graph and the events, in the forms that other libraries take."""

from typing import Any
from xml.sax.saxutils import quoteattr

import numpy as np
import scipy.sparse

from coevolve_torch.data.kinds import KINDS
from coevolve_torch.data.trace import Trace
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.errors import CoevolveError
from coevolve_torch.support.files import PathLike, write_text


def _links_at(trace: Trace, time: Any) -> tuple[Array, Array]:
    return trace.links_after(len(trace) if time is None else trace.stamps.count_before(trace.instant(time)))


def to_scipy(trace: Trace, time: Any = None) -> scipy.sparse.csr_array:
    """Entry (user, source) is 1 where the link holds at `time`; by default, after the last event."""
    user, source = _links_at(trace, time)
    return scipy.sparse.csr_array((np.ones(len(user)), (user, source)), shape=(len(trace.ids),) * 2)


def to_networkx(trace: Trace, time: Any = None) -> Any:
    """A DiGraph on the users' ids, with an edge from each follower to her source."""
    try:
        import networkx
    except ImportError:
        raise CoevolveError("to_networkx needs NetworkX. Install it with: pip install networkx") from None
    graph = networkx.DiGraph()
    graph.add_nodes_from(trace.users)
    graph.add_edges_from(zip(*(trace.ids.gather(end) for end in _links_at(trace, time)), strict=True))
    return graph


def write_graphml(trace: Trace, path: PathLike, time: Any = None) -> None:
    """The graph of `to_networkx` as GraphML, whose node ids are the users' own."""
    names = [quoteattr(name) for name in trace.users]
    lines = [
        '<?xml version="1.0" encoding="UTF-8"?>',
        '<graphml xmlns="http://graphml.graphdrawing.org/xmlns"><graph edgedefault="directed">',
        *(f"<node id={name}/>" for name in names),
        *(f"<edge source={names[u]} target={names[s]}/>" for u, s in zip(*_links_at(trace, time), strict=True)),
        "</graph></graphml>\n",
    ]
    write_text(path, "\n".join(lines))


def to_temporal_data(trace: Trace) -> dict[str, Any]:
    """Tensors for PyG's `TemporalData(**...)`: src (the user), dst (the source), t, and msg (the kind, one-hot)."""
    import torch

    return {
        "src": torch.tensor(trace.user, dtype=torch.long),
        "dst": torch.tensor(trace.source, dtype=torch.long),
        "t": torch.tensor(trace.time),
        "msg": torch.eye(len(KINDS))[torch.tensor(trace.kind, dtype=torch.long)],
    }
