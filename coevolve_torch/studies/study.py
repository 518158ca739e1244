"""What a study is given, and what it leaves."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import polars as pl
from matplotlib.figure import Figure

from coevolve_torch.models.additive.model import Model
from coevolve_torch.models.given import draw_parameters, paper_model
from coevolve_torch.reporting.plots.style import drawing, panels
from coevolve_torch.trace.trace import Trace

KNOWN_DECAYS: dict[str, Any] = {"retweet_decay": 1.0, "follow_decay": 1.0}  # of all the paper's synthetic runs


@dataclass
class Study:
    """`settings` are the study's own keys, which `study[key]` reads. `read_trace` is None if no trace was named."""

    settings: dict[str, Any]
    seed: int
    device: str
    evaluation: dict[str, Any]
    read_trace: Callable[[], Trace] | None
    note: Callable[[str], Any]
    tables: dict[str, pl.DataFrame] = field(default_factory=dict)
    metrics: dict[str, Any] = field(default_factory=dict)
    drawn: Figure | None = None

    def __getitem__(self, key: str) -> Any:
        return self.settings[key]

    def write(self, name: str, table: pl.DataFrame) -> None:
        """Keep a table, which the command writes under this name."""
        self.tables[name] = table

    @contextmanager
    def figure(self, rows: int, columns: int, size: tuple[float, float] = (4.2, 3.2)) -> Iterator[Any]:
        """Yield the (rows, columns) axes of the study's figure. `size` is one panel's, in inches."""
        with drawing():
            self.drawn, axes = panels(rows, columns, size)
            yield axes


def synthetic(study: Study, seed: int, trigger: str = "own", **changes: float) -> Model:
    """The paper's model with the study's weights, but for `changes`. Its runs drive follows by one's own retweets."""
    table = draw_parameters(study["users"], seed=seed, **(study["weights"] | changes))
    return paper_model(table, trigger=trigger, **KNOWN_DECAYS)
