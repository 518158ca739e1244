"""What goes with a user's choice of source."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import polars as pl

from coevolve_torch.questions.effects.result import INTERVAL_LEVEL, ratio_interval, ratio_text
from coevolve_torch.reporting.page.data import RunData
from coevolve_torch.reporting.page.parts import Panel, Part
from coevolve_torch.reporting.plots import effects as plots

_MOST_NAMED = 3  # effects that get a sentence; the figure has them all
_CLEAR_Z = 2  # standard errors from no effect, which puts an interval clear of 1
_READING = (
    "A ratio says how many times as likely a user is to choose one source as another that differs in only that "
    "respect: by a yes for a no, by about 2.7 times the count, or by 1 more in a column of the users table."
)
_CAUTION = "These are associations, and need not be causes. The test of influence looks for causes."


def answer(run: RunData, process: str) -> Part:
    found = run.metrics["effects"][process]
    lines = [*_clearest(found), _READING, _CAUTION, *found["notes"]]
    table = run.table("effects")
    panels = [] if table is None else [_ratios(found, table.filter(process=process), process)]
    return Part(f"Which sources is a user likelier to {process}?", lines, panels)


def _rows(found: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Each effect's row, from one process's metrics."""
    return {name: row for name, row in found.items() if isinstance(row, dict)}


def _words(found: dict[str, Any]) -> dict[str, str]:
    """Runs of the first release stored no words, so their effects go by name."""
    return {name: row.get("words", name) for name, row in _rows(found).items()}


def _level(found: dict[str, Any]) -> float:
    return found.get("level", INTERVAL_LEVEL)


def _clearest(found: dict[str, Any]) -> list[str]:
    """A sentence on each of the clearest effects, by the larger of its two errors."""
    rows = _rows(found)
    words = _words(found)
    level = _level(found)
    errors = {name: max(row["se"], row["se_clustered"] or 0) for name, row in rows.items()}
    z = {name: abs(row["estimate"]) / errors[name] for name, row in rows.items()}
    lines: list[str] = []
    for name in sorted(rows, key=lambda name: -z[name])[:_MOST_NAMED]:
        row = rows[name]
        if z[name] > _CLEAR_Z and row["high"] is not None:
            low, high = ratio_interval(row["estimate"], errors[name], level)
            opening = "Next is" if lines else "What most clearly goes with a user's choice is"
            lines.append(
                f"{opening} “{words[name]}”, with a ratio of {ratio_text(row['ratio'])} ({level:.0%} interval "
                f"{ratio_text(float(low))} to {ratio_text(float(high))})."
            )
    return lines or ["None of the things tried clearly sets the chosen sources apart."]


def _ratios(found: dict[str, Any], rows: pl.DataFrame, process: str) -> Panel:
    words = _words(found)
    level = _level(found)
    largest = rows.sort("ratio", nulls_last=False).row(-1, named=True)
    name = largest["effect"]
    finding = f"The largest ratio is {ratio_text(largest['ratio'])}, for “{words.get(name, name)}”."
    key = (
        f"The thick bars are {level:.0%} intervals that take events to be independent. The thin ones allow for one "
        "user's events being alike. The text gives the wider of the two."
    )
    return Panel(f"Whom a user {process}s", finding, key, partial(plots.ratios, rows, words, level))


def all_effects(run: RunData) -> Iterator[Part]:
    table = run.table("effects")
    if table is None:
        return
    words: dict[str, str] = {}
    level = INTERVAL_LEVEL
    for found in run.metrics.get("effects", {}).values():
        words |= _words(found)
        level = _level(found)
    shown = table.select(
        pl.col("process").alias("kind"),
        pl.col("effect").replace(words),
        "ratio",
        pl.col("low").alias(f"{level:.0%} interval from"),
        pl.col("high").alias("to"),
        "estimate",
        pl.col("se").alias("standard error"),
        "z",
        _p_values(table["p_value"]).alias("p"),
        pl.col("se_clustered").alias("standard error by user"),
        _p_values(table["p_value_clustered"]).alias("p by user"),
    )
    reading = (
        "The estimate is the logarithm of the ratio. The columns “by user” allow for one user's events being alike, "
        "and the others take events to be independent."
    )
    yield Part("All effects", [reading], table=shown)


def _p_values(values: pl.Series) -> pl.Series:
    def text(value: float | None) -> str | None:
        if value is None:
            return None
        return "<0.001" if value < 0.001 else f"{value:.3f}"

    return pl.Series([text(value) for value in values], dtype=pl.String)
