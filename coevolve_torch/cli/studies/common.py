"""What the studies share."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from coevolve_torch.cli.run import Run
from coevolve_torch.likelihood.building import draw_parameters, paper_model
from coevolve_torch.likelihood.model import Model
from coevolve_torch.reporting.style import drawing, panels, save_png

Study = dict[str, Any]


def synthetic(study: Study, seed: int, trigger: str = "own", **changes: float) -> Model:
    """The paper's synthetic runs have decays of 1, and follows driven by a user's own retweets."""
    table = draw_parameters(study["users"], seed=seed, **(study["weights"] | changes))
    return paper_model(table, retweet_decay=1.0, follow_decay=1.0, trigger=trigger)


@contextmanager
def figure(run: Run, rows: int, columns: int, size: tuple[float, float] = (4.2, 3.2)) -> Iterator[Any]:
    """Yield a grid of axes, and save it under the study's name."""
    name = run.config["study"]["name"]
    with drawing():
        drawn, axes = panels(rows, columns, size)
        yield axes
        save_png(drawn, run.path(f"{name}.png"))
        run.board.figure(name, drawn)
