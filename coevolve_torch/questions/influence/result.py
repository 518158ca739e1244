"""What `influence` finds."""

from dataclasses import dataclass, field
from typing import Any, Literal

import polars as pl

from coevolve_torch.questions.influence.clusters import INTERVAL_LEVEL
from coevolve_torch.support.errors import check_choice

_INTERVAL = {"low": pl.Float64, "high": pl.Float64}
LAG_ROWS = {"side": pl.String, "lag": pl.Float64, "ratio": pl.Float64, **_INTERVAL}
VOICE_ROWS = {"voices": pl.Int64, "events": pl.Int64, "ratio": pl.Float64, **_INTERVAL, "if_additive": pl.Float64}
GROUP_ROWS = {
    "by": pl.String,
    "group": pl.String,
    "events": pl.Int64,
    "usable": pl.Float64,
    "share": pl.Float64,
    **_INTERVAL,
}
HALF_LIFE_ROWS = {"half_life": pl.Float64, "z": pl.Float64, "detectable": pl.Float64}
TABLES = ("lags", "voices", "groups", "half_lives")


@dataclass(frozen=True, eq=False, repr=False)
class ProcessInfluence:
    """What exposure did to one kind of event.

    `share` is the part of the `events` that it caused, between `low` and `high`. That interval and those of the tables
    have the confidence `level`, which is 90%. The share is 0 unless the `verdict` is "found", which takes a `p_value`
    below 0.05. `upper` also credits exposure with what may be common causes. `half_life` is in the trace's time unit.
    `usable` is the share of events with a followee who ever retweeted the source, and `detectable` the smallest share
    that would be found four times in five. `sentences` say all this in words, with the answer first, and `summary`
    joins them. `notes` say what limits it.
    """

    events: int
    sentences: list[str] = field(default_factory=list)
    verdict: Literal["found", "none", "cannot tell"] = "cannot tell"
    share: float = 0.0
    low: float = 0.0
    high: float = 1.0
    level: float = INTERVAL_LEVEL
    upper: float = 1.0
    p_value: float = 1.0
    half_life: float | None = None
    usable: float = 0.0
    detectable: float | None = None
    notes: tuple[str, ...] = ()
    lags: pl.DataFrame = field(default_factory=lambda: pl.DataFrame(schema=LAG_ROWS))
    voices: pl.DataFrame = field(default_factory=lambda: pl.DataFrame(schema=VOICE_ROWS))
    groups: pl.DataFrame = field(default_factory=lambda: pl.DataFrame(schema=GROUP_ROWS))
    half_lives: pl.DataFrame = field(default_factory=lambda: pl.DataFrame(schema=HALF_LIFE_ROWS))

    @property
    def summary(self) -> str:
        return " ".join(self.sentences)

    def metrics(self) -> dict[str, Any]:
        values = {name: value for name, value in vars(self).items() if name not in ("sentences", *TABLES)}
        return {"summary": self.summary, **values}

    def __repr__(self) -> str:
        return "\n  ".join([self.summary, *self.notes])


@dataclass(frozen=True, eq=False, repr=False)
class Influence:
    """What exposure to followees' retweets did to follows, and to retweets."""

    follow: ProcessInfluence
    retweet: ProcessInfluence

    @property
    def level(self) -> float:
        """The confidence of every interval, in the tables too."""
        return self.follow.level

    def processes(self) -> dict[str, ProcessInfluence]:
        return {"follow": self.follow, "retweet": self.retweet}

    def metrics(self) -> dict[str, Any]:
        return {process: found.metrics() for process, found in self.processes().items()}

    def table(self, name: str) -> pl.DataFrame:
        """One of the tables, for both processes.

        Args:
            name: "lags", "voices", "groups" or "half_lives".

        Returns:
            Its rows for follows and for retweets, with a column `process`. `low` and `high` end a 90% interval.

        Examples:
            >>> print(ct.influence(ct.datasets.example()).table("groups"))
        """
        check_choice("The table", name, TABLES)
        parts = []
        for process, found in self.processes().items():
            rows = getattr(found, name)
            processes = pl.repeat(process, pl.len(), dtype=pl.String).alias("process")
            parts.append(rows.select(processes, pl.all()))
        return pl.concat(parts)

    def __repr__(self) -> str:
        return f"{self.follow!r}\n{self.retweet!r}"


def percent(share: float) -> str:
    """With a decimal where it would otherwise have one digit."""
    return f"{share:.1%}" if 0 < share < 0.095 else f"{share:.0%}"


def p_text(value: float) -> str:
    return "p < 0.001" if value < 0.001 else f"p = {value:.2g}"
