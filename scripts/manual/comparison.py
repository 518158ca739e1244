"""Whether a page shows what its examples print.

Words and whole numbers must be the same, as the examples fix their seeds. A number with decimals may differ by 1%, or
by one in its last digit, since sums round differently on other machines. One with an exponent, such as what a solver
had left to gain, may differ tenfold. Spacing and the rules of tables are ignored.
"""

import re

from cells import CELL

_RELATIVE_TOLERANCE = 0.01
_FACTOR_WITH_EXPONENT = 10
_TOKEN = re.compile(r"(?P<inexact>-?\d[\d,]*(?:\.\d+)?e[-+]?\d+|-?\d[\d,]*\.\d+)|\w+|[^\s\u2500-\u257f]")


def differences(shown_page: str, fresh_page: str) -> list[str]:
    """A description of each output that differs between a page, and the same page run afresh."""
    found = []
    for shown_cell, fresh_cell in zip(CELL.finditer(shown_page), CELL.finditer(fresh_page), strict=True):
        shown = shown_cell["printed"] or ""
        printed = fresh_cell["printed"] or ""
        if not agree(shown, printed):
            found.append(f"The page shows:\n{shown}\nIts example prints:\n{printed}")
    return found


def agree(shown: str, printed: str) -> bool:
    shown_tokens = list(_TOKEN.finditer(shown))
    printed_tokens = list(_TOKEN.finditer(printed))
    return len(shown_tokens) == len(printed_tokens) and all(map(_tokens_agree, shown_tokens, printed_tokens))


def _tokens_agree(shown: re.Match[str], printed: re.Match[str]) -> bool:
    if shown[0] == printed[0]:
        return True
    if not (shown["inexact"] and printed["inexact"]):
        return False
    expected = float(shown[0].replace(",", ""))
    actual = float(printed[0].replace(",", ""))
    if "e" in shown[0]:
        return expected != 0 and 1 / _FACTOR_WITH_EXPONENT <= actual / expected <= _FACTOR_WITH_EXPONENT
    last_digit = 10.0 ** -len(shown[0].partition(".")[2])
    allowed = max(_RELATIVE_TOLERANCE * abs(expected), last_digit)
    return round(abs(actual - expected), 12) <= allowed
