"""The log-likelihood of a sum of terms, from their designs and weights."""

from collections.abc import Sequence

import torch
from torch import Tensor

from coevolve_torch.signals.plan import Design
from coevolve_torch.signals.rows import Rows
from coevolve_torch.support.segments import segment_sum


def row_shifts(entries: Sequence[Rows], usable: Sequence[Tensor | None], size: int) -> Tensor:
    """For each query, the largest exponent among its usable signals; shape (size,)."""
    shift = entries[0].mantissa.new_full((size,), -torch.inf)
    for rows, flags in zip(entries, usable, strict=True):
        exponent = torch.zeros_like(rows.mantissa) if rows.exponent is None else rows.exponent.detach()
        if flags is not None:
            exponent = exponent.masked_fill(~flags, -torch.inf)
        shift.scatter_reduce_(0, rows.row.long(), exponent.amax(1), "amax")
    return shift.nan_to_num(neginf=0.0)


def term_rates(entries: Sequence[Rows], tables: Sequence[Tensor], size: int) -> tuple[list[Tensor], Tensor]:
    """Each term's part of the intensity divided by exp(shift), and that shift; all of shape (size,)."""
    weights = [rows.weights(table) for rows, table in zip(entries, tables, strict=True)]
    shift = row_shifts(entries, [weight > 0 for weight in weights], size)
    parts = []
    for rows, weight in zip(entries, weights, strict=True):
        weighted = (rows.values(shift) * weight).sum(1)
        parts.append(segment_sum(weighted, rows.row, size))
    return parts, shift


def process_log_likelihood(designs: Sequence[Design], tables: Sequence[Tensor], size: int) -> tuple[Tensor, Tensor]:
    """The log-likelihood without the events of intensity 0, and how many those are."""
    rates, shift = term_rates([design.rows for design in designs], tables, size)
    rate = sum(rates[1:], rates[0])
    impossible = rate == 0
    value = (rate.masked_fill(impossible, 1.0).log() + shift).sum()
    for design, table in zip(designs, tables, strict=True):
        value = value - (design.mass * table).sum()
    return value, impossible.sum()
