"""The log-likelihood of a sum of terms, from their designs and weights."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from coevolve_torch.signals.fading.scan import LOWEST_EXPONENT
from coevolve_torch.signals.plan import Design
from coevolve_torch.signals.rows import Rows
from coevolve_torch.support.segments import segment_sum


def row_shifts(entries: Sequence[Rows], size: int) -> Tensor:
    """For each query, the largest exponent among its signals; shape (size,)."""
    largest = entries[0].mantissa.new_full((size,), -torch.inf)
    for rows in entries:
        _raise_to(largest, rows, None)
    return largest.nan_to_num(neginf=0.0)


def _raise_to(largest: Tensor, rows: Rows, usable: Tensor | None) -> None:
    """Raise each query's entry of `largest` to the exponents of its `usable` signals."""
    exponent = torch.zeros_like(rows.mantissa) if rows.exponent is None else rows.exponent.detach()
    if usable is not None:
        exponent = exponent.masked_fill(~usable, -torch.inf)
    largest.scatter_reduce_(0, rows.row.long(), exponent.amax(1), "amax")


def weighted_rates(terms: Iterable[tuple[Rows, Tensor]], size: int) -> tuple[list[Tensor], Tensor]:
    """Each term's part of the intensity divided by exp(shift), and that shift; all of shape (size,).

    A term is its entries with their weights. Given an iterator, it holds those of one term at a time.
    """
    largest = None
    parts = []
    shifts = []
    for rows, weight in terms:
        if largest is None:
            largest = rows.mantissa.new_full((size,), -torch.inf)
        _raise_to(largest, rows, weight > 0)
        shifts.append(largest.nan_to_num(neginf=0.0))
        parts.append(segment_sum((rows.values(shifts[-1]) * weight).sum(1), rows.row, size))
        del rows, weight  # before the next ones are made
    shift = shifts[-1]
    factors = (own.sub_(shift).clamp_(LOWEST_EXPONENT, -LOWEST_EXPONENT).exp_() for own in shifts[:-1])
    return [*map(torch.mul, parts, factors), parts[-1]], shift


def process_log_likelihood(designs: Iterable[Design], tables: Iterable[Tensor], size: int) -> tuple[Tensor, Tensor]:
    """The log-likelihood without the events of intensity 0, and how many those are.

    A term's masses and weights have a row for every user. Given iterators, it holds those of one term at a time.
    """
    expected = []

    def weighted(design: Design, table: Tensor) -> tuple[Rows, Tensor]:
        expected.append((design.mass * table).sum())
        return design.rows, design.rows.weights(table)

    rates, shift = weighted_rates(map(weighted, designs, tables), size)
    rate = sum(rates[1:], rates[0])
    impossible = rate == 0
    value = (rate.masked_fill(impossible, 1.0).log() + shift).sum()
    for events in expected:
        value = value - events
    return value, impossible.sum()
