"""What `influence` finds, and how to say it."""

from dataclasses import dataclass, field
from typing import Any, Literal

import polars as pl

from coevolve_torch.questions.influence.breakdowns import GROUPS, LAGS, VOICE_ROWS

HALF_LIVES = {"half_life": pl.Float64, "z": pl.Float64, "detectable": pl.Float64}
TABLES = ("lags", "voices", "groups", "half_lives")


@dataclass(frozen=True, eq=False, repr=False)
class ProcessInfluence:
    """What exposure did to one kind of event.

    `share` is the part of the `events` that it caused, between `low` and `high` with 90% confidence. It is 0 unless
    the `verdict` is "found", which takes a `p_value` below 0.05. `upper` also credits exposure with what may be common
    causes. `half_life` is in the trace's time unit. `usable` is the share of events with a followee who ever retweeted
    the source, and `detectable` the smallest share that would be found four times in five. `summary` says all this in
    words, and `notes` what limits it.
    """

    events: int
    summary: str
    verdict: Literal["found", "none", "cannot tell"] = "cannot tell"
    share: float = 0.0
    low: float = 0.0
    high: float = 1.0
    upper: float = 1.0
    p_value: float = 1.0
    half_life: float | None = None
    usable: float = 0.0
    detectable: float | None = None
    notes: tuple[str, ...] = ()
    lags: pl.DataFrame = field(default_factory=lambda: pl.DataFrame(schema=LAGS))
    voices: pl.DataFrame = field(default_factory=lambda: pl.DataFrame(schema=VOICE_ROWS))
    groups: pl.DataFrame = field(default_factory=lambda: pl.DataFrame(schema=GROUPS))
    half_lives: pl.DataFrame = field(default_factory=lambda: pl.DataFrame(schema=HALF_LIVES))

    def metrics(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in TABLES}

    def __repr__(self) -> str:
        return "\n  ".join([self.summary, *self.notes])


@dataclass(frozen=True, eq=False, repr=False)
class Influence:
    """What exposure to followees' retweets did to follows, and to retweets."""

    follow: ProcessInfluence
    retweet: ProcessInfluence

    def processes(self) -> dict[str, ProcessInfluence]:
        return {"follow": self.follow, "retweet": self.retweet}

    def metrics(self) -> dict[str, Any]:
        return {process: found.metrics() for process, found in self.processes().items()}

    def table(self, name: str) -> pl.DataFrame:
        """One of the tables, for both processes.

        Args:
            name: "lags", "voices", "groups" or "half_lives".

        Returns:
            Its rows for follows and for retweets, with a column `process`.

        Examples:
            >>> print(ct.influence(ct.datasets.example()).table("groups"))
        """
        return pl.concat(
            getattr(found, name).select(pl.lit(process).alias("process"), pl.all()).head(getattr(found, name).height)
            for process, found in self.processes().items()
        )

    def __repr__(self) -> str:
        return f"{self.follow!r}\n{self.retweet!r}"


def percent(share: float) -> str:
    return f"{share:.1%}" if 0 < share < 0.095 else f"{share:.0%}"


def p_text(value: float) -> str:
    return "p < 0.001" if value < 0.001 else f"p = {value:.2g}"
