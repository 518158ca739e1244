"""Plain words for the names that the code uses."""

from collections.abc import Sequence

METHODS = {
    "coevolve": "this model",
    "network": "the neural model",
    "trf": "most followed so far",
    "weng": "friends of friends",
    "recency": "most recent first",
    "static_hawkes": "cascades on a fixed graph",
    "pair_count": "past retweets of the pair",
    "link_age": "the link's age",
    "edgebank": "pairs seen before",
    "naive": "mean of four periods",
    "last_period": "the last period",
}


def method_name(method: str) -> str:
    return METHODS.get(method, method)


def measure_name(measure: str) -> str:
    """What a forecast counts, in the plural."""
    return measure.replace("_", " ")


def counted(count: float, noun: str) -> str:
    """As in "1 follow" and "1,200 follows"."""
    return f"1 {noun}" if round(count) == 1 else f"{count:,.0f} {noun}s"


def three_digits(value: float) -> str:
    """As in "0.0123" and "1,230", where the format `.3g` would give an exponent."""
    return f"{float(f'{value:.3g}'):,.12g}"


def in_a_row(phrases: Sequence[str]) -> str:
    """As in "a, b and c"."""
    if len(phrases) < 2:
        return "".join(phrases)
    return f"{', '.join(phrases[:-1])} and {phrases[-1]}"
