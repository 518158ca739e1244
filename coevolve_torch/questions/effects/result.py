"""What `effects` returns, and its table as text, HTML and LaTeX."""

import html
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
import scipy.special

from coevolve_torch.fitting.multiplicative.logit import Logit

_Z95 = float(scipy.special.ndtri(0.975))
_HEADER = ("effect", "estimate", "se", "z", "p", "ratio", "95% interval", "se by user")
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": "$<$", ">": "$>$", "|": "$|$", "\n": " "}


def effects_table(names: Sequence[str], found: Logit) -> pl.DataFrame:
    estimate, error = found.estimate, np.sqrt(np.diag(found.covariance))
    clustered = np.full(len(names), np.nan) if found.clustered is None else np.sqrt(np.diag(found.clustered))
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        columns = {
            "estimate": estimate,
            "se": error,
            "z": estimate / error,
            "p_value": 2 * scipy.special.ndtr(-np.abs(estimate / error)),
            "ratio": np.exp(estimate),
            "low": np.exp(estimate - _Z95 * error),
            "high": np.exp(estimate + _Z95 * error),
            "se_clustered": clustered,
            "p_value_clustered": 2 * scipy.special.ndtr(-np.abs(estimate / clustered)),
        }
    return pl.DataFrame({"effect": names, **columns}).fill_nan(None)


@dataclass(frozen=True, repr=False)
class Effects:
    """`table` has a row for each effect: estimate, se, z, p_value, and the rate `ratio` with its 95% `low` and `high`.

    se_clustered and p_value_clustered allow for one user's events being alike. `rivals` is how many were drawn for
    each event, or None if the risk sets are whole.
    """

    process: str
    table: pl.DataFrame
    events: int
    log_likelihood: float
    null_log_likelihood: float
    rivals: int | None
    notes: list[str]

    @property
    def aic(self) -> float:
        return 2 * self.table.height - 2 * self.log_likelihood

    def metrics(self) -> dict[str, Any]:
        names = ("events", "log_likelihood", "null_log_likelihood", "aic", "rivals", "notes")
        rows = {row.pop("effect"): row for row in self.table.to_dicts()}
        return rows | {name: getattr(self, name) for name in names}

    def to_latex(self) -> str:
        """The table for a paper.

        Returns:
            A LaTeX tabular that needs no package.

        Examples:
            >>> print(ct.effects(ct.datasets.example(), "follow").to_latex())
        """

        def line(cells: Sequence[str]) -> str:
            signed = [re.sub(r"^-", "$-$", _for_latex(cell)) for cell in cells]
            return " & ".join(signed) + r" \\"

        foot = rf"\multicolumn{{{len(_HEADER)}}}{{l}}{{{self._fit().replace(' -', ' $-$')}}} \\"
        body = [line(_HEADER), r"\hline", *map(line, self._cells()), r"\hline", foot]
        return "\n".join([r"\begin{tabular}{lrrrrrrr}", r"\hline", *body, r"\end{tabular}", ""])

    def _cells(self) -> list[list[str]]:
        return [
            [
                *(name, _number(estimate), _number(error), f"{z:.1f}", "<0.001" if p < 0.001 else f"{p:.3f}"),
                *(_ratio(ratio), f"{_ratio(low)} to {_ratio(high)}", "" if clustered is None else _number(clustered)),
            ]
            for name, estimate, error, z, p, ratio, low, high, clustered, _ in self.table.iter_rows()
        ]

    def _fit(self) -> str:
        sampled = "" if self.rivals is None else f", each against {self.rivals:,} sampled rivals"
        return (
            f"{self.events:,} {self.process}s{sampled}; log-likelihood {self.log_likelihood:,.1f}, AIC {self.aic:,.1f}"
        )

    def __repr__(self) -> str:
        rows = [_HEADER, *self._cells()]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows]
        return "\n  ".join([f"Effects on whom a user {self.process}s: {self._fit()}", *lines, *self.notes])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def _number(value: float) -> str:
    return f"{value:.3f}" if abs(value) >= 0.005 else f"{value:.2g}"


def _ratio(value: float) -> str:
    return f"{value:,.0f}" if 100 <= value < 1e6 else f"{value:#.3g}"


def _for_latex(text: str) -> str:
    return "".join(_LATEX.get(letter, "\\" * (letter in "&%$#_{}") + letter) for letter in text)


def effects_together(found: dict[str, Effects]) -> tuple[dict[str, Any], pl.DataFrame]:
    """The metrics and the table of several processes."""
    tables = (one.table.select(pl.lit(process).alias("process"), pl.all()) for process, one in found.items())
    return {process: one.metrics() for process, one in found.items()}, pl.concat(tables)
