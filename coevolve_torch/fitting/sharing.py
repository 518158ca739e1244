"""What a worker reads of a partitioned trace: its own partitions, and the history that the model's terms need."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from coevolve_torch.fitting.additive.specification import specify
from coevolve_torch.fitting.shards.splitting import IDLE_WORK, balanced_parts
from coevolve_torch.fitting.shards.workers import world
from coevolve_torch.models.additive.model import Model
from coevolve_torch.models.additive.options import ModelKeywords
from coevolve_torch.models.additive.terms import Term
from coevolve_torch.models.loading import class_of
from coevolve_torch.storage.opening import read_trace
from coevolve_torch.storage.partitions.shares import Needs, read_share
from coevolve_torch.storage.partitions.storage import Partitions, is_partitioned
from coevolve_torch.support.errors import CoevolveError
from coevolve_torch.support.files import PathLike
from coevolve_torch.trace.trace import Trace


def trace_for_worker(folder: PathLike, model: Any, options: ModelKeywords, whole: bool = False) -> Trace:
    """The whole, if there is one worker or the model needs it: one without terms, or with weights for pairs."""
    if not is_partitioned(folder):
        raise CoevolveError(f"Expected a Trace, or a partitioned trace's folder, not {folder}. Use read_trace first.")
    worker, workers = world()
    if whole or workers == 1 or class_of(model) is not Model:
        return read_trace(folder)
    stored = Partitions(Path(folder).expanduser())
    no_partition = np.zeros(len(stored.rows), bool)
    terms = specify(read_share(stored, no_partition, Needs()), model, options).terms
    if any(term.is_connected for term in terms):
        return read_trace(folder)
    own_partitions = balanced_parts(stored.rows + IDLE_WORK, workers) == worker
    return read_share(stored, own_partitions, needs_of(terms))


def needs_of(terms: Sequence[Term]) -> Needs:
    """The kinds of event that these terms hear from outside a worker's own sources."""

    def kinds(*ways: str) -> frozenset[int]:
        return frozenset(kind for term in terms if term.audience.streams_by in ways for kind in term.kinds)

    return Needs(kinds("user", "everyone"), kinds("reverse"))
