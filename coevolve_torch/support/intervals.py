"""The level of an interval, where it is not the user's to choose."""

from typing import Any

Z95 = 1.959963984540054  # standard errors on either side, for a 95% interval
SAMPLED = "Each ± is the standard error that comes from sampling a module's integral."


def with_error(value: float, error: float) -> str:
    """A log-likelihood, with its standard error if it was sampled."""
    return f"{value:,.2f} ± {error:,.2f}" if error else f"{value:,.2f}"


def interval_columns(value: Any, error: Any) -> dict[str, Any]:
    """A table's standard errors and symmetric 95% intervals, from arrays of estimates and of their errors."""
    return {"se": error, "low": value - Z95 * error, "high": value + Z95 * error}
