"""What `effects` returns, and its table as text, HTML and LaTeX."""

import html
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl
import scipy.special

from coevolve_torch.fitting.multiplicative.logit import Logit
from coevolve_torch.support.arrays import Array

INTERVAL_LEVEL = 0.95  # as tables of regressions have
_LATEX = {
    **{letter: f"\\{letter}" for letter in "&%$#_{}"},
    **{letter: f"${letter}$" for letter in "<>|"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "\n": " ",
}


def ratio_interval(estimate: Array | float, error: Array | float, level: float) -> tuple[Array, Array]:
    """The ends of a ratio's interval, from the estimate of its logarithm and that estimate's standard error."""
    reach = float(scipy.special.ndtri((1 + level) / 2)) * error
    with np.errstate(over="ignore"):
        return np.exp(estimate - reach), np.exp(estimate + reach)


def effects_table(names: Sequence[str], found: Logit) -> pl.DataFrame:
    estimate = found.estimate
    error = np.sqrt(np.diag(found.covariance))
    clustered = np.full(len(names), np.nan) if found.clustered is None else np.sqrt(np.diag(found.clustered))
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        low, high = ratio_interval(estimate, error, INTERVAL_LEVEL)
        columns = {
            "effect": names,
            "estimate": estimate,
            "se": error,
            "z": estimate / error,
            "p_value": _two_sided(estimate / error),
            "ratio": np.exp(estimate),
            "low": low,
            "high": high,
            "se_clustered": clustered,
            "p_value_clustered": _two_sided(estimate / clustered),
        }
    return pl.DataFrame(columns).fill_nan(None)


def _two_sided(z: Array) -> Array:
    return 2 * scipy.special.ndtr(-np.abs(z))


@dataclass(frozen=True, repr=False)
class Effects:
    """`table` has a row for each effect: estimate, se, z, p_value, and the rate `ratio` between `low` and `high`.

    That interval has the confidence `level`, which is 95%. se_clustered and p_value_clustered allow for one user's
    events being alike. `words` says what each effect is, by its name. `rivals` is how many were drawn for each event,
    or None if the risk sets are whole.
    """

    process: str
    table: pl.DataFrame
    events: int
    log_likelihood: float
    null_log_likelihood: float
    rivals: int | None
    notes: list[str]
    words: dict[str, str] = field(default_factory=dict)
    level: float = INTERVAL_LEVEL

    @property
    def aic(self) -> float:
        return 2 * self.table.height - 2 * self.log_likelihood

    def metrics(self) -> dict[str, Any]:
        """Each effect's row under its name, beside what holds for all."""
        metrics: dict[str, Any] = {}
        for row in self.table.to_dicts():
            name = row.pop("effect")
            metrics[name] = row | {"words": self.words.get(name, name)}
        for name in ("events", "log_likelihood", "null_log_likelihood", "aic", "rivals", "level", "notes"):
            metrics[name] = getattr(self, name)
        return metrics

    def to_latex(self) -> str:
        """The table for a paper.

        Returns:
            A LaTeX tabular that needs no package.

        Examples:
            >>> print(ct.effects(ct.datasets.example(), "follow").to_latex())
        """
        header = self._header()
        lines = [
            r"\begin{tabular}{lrrrrrrr}",
            r"\hline",
            _latex_row(header),
            r"\hline",
            *(_latex_row(_cells(row)) for row in self.table.to_dicts()),
            r"\hline",
            rf"\multicolumn{{{len(header)}}}{{l}}{{{self._fit_text(minus='$-$')}}} \\",
            r"\end{tabular}",
        ]
        return "\n".join(lines) + "\n"

    def _header(self) -> list[str]:
        return ["effect", "estimate", "se", "z", "p", "ratio", f"{self.level:.0%} interval", "se by user"]

    def _fit_text(self, minus: str = "-") -> str:
        events = f"{self.events:,} {self.process}s"
        if self.rivals is not None:
            events += f", each against {self.rivals:,} sampled rivals"
        likelihood = f"{self.log_likelihood:,.1f}".replace("-", minus)
        aic = f"{self.aic:,.1f}".replace("-", minus)
        return f"{events}; log-likelihood {likelihood}, AIC {aic}"

    def __repr__(self) -> str:
        rows = [self._header(), *map(_cells, self.table.to_dicts())]
        meanings = ["meaning", *(self.words.get(name, "") for name in self.table["effect"])]
        name_width, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        lines = [f"Effects on whom a user {self.process}s: {self._fit_text()}"]
        for (name, *numbers), meaning in zip(rows, meanings, strict=True):
            lines.append("  ".join([name.ljust(name_width), *map(str.rjust, numbers, widths), meaning]))
        return "\n  ".join([*lines, *self.notes])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def _cells(row: dict[str, Any]) -> list[str]:
    """One effect's row as text, in the order of the header."""
    return [
        row["effect"],
        _number(row["estimate"]),
        _number(row["se"]),
        f"{row['z']:.1f}",
        "<0.001" if row["p_value"] < 0.001 else f"{row['p_value']:.3f}",
        ratio_text(row["ratio"]),
        f"{ratio_text(row['low'])} to {ratio_text(row['high'])}",
        "" if row["se_clustered"] is None else _number(row["se_clustered"]),
    ]


def _number(value: float) -> str:
    """Three decimals, or two digits where those would show next to nothing."""
    return f"{value:.3f}" if abs(value) >= 0.005 else f"{value:.2g}"


def ratio_text(value: float) -> str:
    """Three digits, with no exponent below a million."""
    return f"{value:,.0f}" if 100 <= value < 1e6 else f"{value:#.3g}"


def _latex_row(cells: Iterable[str]) -> str:
    return " & ".join(map(_for_latex, cells)) + r" \\"


def _for_latex(cell: str) -> str:
    """Escaped, and with a true minus sign."""
    sign = "$-$" if cell.startswith("-") else ""
    return sign + "".join(_LATEX.get(letter, letter) for letter in cell.removeprefix("-"))


def effects_together(found: dict[str, Effects]) -> tuple[dict[str, Any], pl.DataFrame]:
    """The metrics and the table of several processes."""
    metrics = {process: effects.metrics() for process, effects in found.items()}
    tables = [effects.table.select(pl.lit(process).alias("process"), pl.all()) for process, effects in found.items()]
    return metrics, pl.concat(tables)
