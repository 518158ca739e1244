"""Do follows go with exposure at all, for whatever reason?"""

from typing import NamedTuple

import scipy.stats
import torch

from coevolve_torch.fitting.fit import fit
from coevolve_torch.fitting.solvers.kernel_search import decay_grid, quick_pace
from coevolve_torch.models.additive.terms import Term
from coevolve_torch.support.choices import TRIGGERS
from coevolve_torch.support.errors import check_choice
from coevolve_torch.trace.trace import Trace

_TOLERANCE = 1e-7  # nats per event; tighter than a fit's default, as the statistic is a difference of two totals
_ROUNDING = 1e-6  # a smaller statistic is taken to be the boundary's exact 0


class ExposureTest(NamedTuple):
    """The likelihood-ratio `statistic` and its `p_value`, at the `alpha` and `decay` that fit best."""

    statistic: float
    p_value: float
    alpha: float
    decay: float

    @property
    def note(self) -> str:
        return "This tests association: fame or news alone can make it reject. For cause, use ct.influence."

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={value!r}" for name, value in self._asdict().items())
        return f"ExposureTest({fields})\n{self.note}"


def exposure_test(
    trace: Trace, *, trigger: str = "exposure", decay: float | None = None, device: str | torch.device = "auto"
) -> ExposureTest:
    """Test whether follows are associated with exposure. For whether exposure causes them, use `influence`.

    A source who is famous, or in the news, is both seen more and followed more, and this test then rejects. It is a
    likelihood-ratio test of α = 0 against one α shared by all users, each of whom keeps her own baseline. α lies on
    the boundary, so the statistic is an even mixture of 0 and χ²₁.

    Args:
        trace: The events, from `read_trace`.
        trigger: "exposure", or "own" for her own retweets of the source.
        decay: How fast exposure fades. Without it the best of a grid is taken, and the p-value is multiplied by the
            grid's size.
        device: "auto", "cpu" or "cuda:N".

    Returns:
        Its `statistic` and `p_value`, with the best `alpha` and `decay`.

    Examples:
        >>> print(ct.exposure_test(ct.datasets.example()).p_value)
    """
    check_choice("trigger", trigger, TRIGGERS)
    baseline = Term("mu", "follow")
    null_likelihood = fit(trace, [baseline], device=device).log_likelihood["follow"]

    decays = [decay] if decay is not None else decay_grid(quick_pace(trace.time), trace.observed).tolist()
    exposure_terms = [Term("alpha", "follow", trigger, "shared", decay=rate) for rate in decays]
    fits = [fit(trace, [baseline, term], tol=_TOLERANCE, device=device) for term in exposure_terms]
    likelihoods = [result.log_likelihood["follow"] for result in fits]
    best = likelihoods.index(max(likelihoods))

    statistic = max(0.0, 2 * (likelihoods[best] - null_likelihood))
    alpha = fits[best].model.weights()["alpha"].item()
    return ExposureTest(statistic, _p_value(statistic, len(decays)), alpha, decays[best])


def _p_value(statistic: float, tries: int) -> float:
    """Half the tail of χ²₁, with Bonferroni's correction for the decays that were tried."""
    if statistic > _ROUNDING:
        return float(min(1.0, tries * scipy.stats.chi2.sf(statistic, 1) / 2))
    return 1.0
