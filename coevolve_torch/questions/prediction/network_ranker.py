"""A small network over a model's signals, trained to pick the true candidate. It ranks, and has no rates."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor, nn

from coevolve_torch.data.kinds import KINDS, other_end
from coevolve_torch.models.additive.model import Model
from coevolve_torch.signals.candidates import Asked, ask_about, given_end
from coevolve_torch.signals.decayed_counts import DecayedCounts
from coevolve_torch.signals.plan import Plan
from coevolve_torch.signals.risk import at_risk
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.devices import on_device
from coevolve_torch.support.errors import CoevolveError
from coevolve_torch.support.segments import segment_sum

_EVENTS, _CANDIDATES, _STEPS, _BATCH, _HIDDEN = 4000, 300, 900, 64, 32
_PAIRS_AT_ONCE, _MAX_PAIRS = 1 << 18, 50_000_000


class NetworkRanker:
    """Trained on the window's events before row `until` of the plan's trace.

    Intensities add their terms, and a network can multiply them: an active user together with a busy source.
    """

    def __init__(self, model: Model, plan: Plan, process: str, until: int, seed: int) -> None:
        self.plan, self.process, trace, random = plan, process, plan.trace, np.random.default_rng(seed)
        kernels = [(term, model.kernel_of(term)) for term in model.terms_of(process)]
        self.counts = [(term, DecayedCounts(kernel.components()[0].detach())) for term, kernel in kernels if kernel]
        event = trace.events_of(KINDS.index(process))
        event = event[event < until]
        if not self.counts or not len(event):
            raise CoevolveError(f"The network needs {process}s to learn from, and signals for them. Turn it off.")
        event = np.sort(random.permutation(event)[:_EVENTS])
        asked, truth = ask_about(trace, process, event)
        users = len(pool := np.flatnonzero(trace.eligible(other_end(given_end(process)), process)))
        steps = (
            np.arange(users)
            if users <= _CANDIDATES
            else np.append(0, 1 + random.choice(users - 1, _CANDIDATES - 1, False))
        )
        candidates = pool[(np.searchsorted(pool, truth)[:, None] + steps) % users]
        parts = [self._signals(asked.take(rows), candidates[rows]) for rows in _runs(len(event), len(steps))]
        self.network = _trained(torch.cat([part[0] for part in parts]), torch.cat([part[1] for part in parts]), seed)

    def _signals(self, asked: Asked, candidates: Array) -> tuple[Tensor, Tensor]:
        """log(1 + signal), shape (questions, candidates, signals), and flags of the pairs that are not at risk."""
        query, plan, columns = np.repeat(np.arange(len(candidates)), candidates.shape[1]), self.plan, []
        pairs = asked.pairs(self.process, query, candidates.ravel().astype(np.int32))
        for term, counts in self.counts:
            rows = plan.rows_at(term, pairs)(counts)
            columns.append(segment_sum(rows.values(), rows.row, len(query)).log1p().float())
        barred = on_device(~at_risk(plan.trace, self.process, *pairs), plan.device).view(candidates.shape)
        return nn.functional.threshold(torch.cat(columns, 1), 1e-12, 0).view(*candidates.shape, -1), barred

    @torch.no_grad()
    def scores(self, asked: Asked) -> Iterator[tuple[slice, Tensor]]:
        """As `candidate_scores`, with each candidate's chance of being the one."""
        users = len(self.plan.trace.ids)
        if len(asked.who) * users > _MAX_PAIRS:
            raise CoevolveError(
                f"The network scores pairs one by one, up to {_MAX_PAIRS:,}. Ask about at most "
                f"{_MAX_PAIRS // users:,} events (evaluation.max_test_events) or users."
            )
        for rows in _runs(len(asked.who), users):
            some = asked.take(rows)
            signals, barred = self._signals(some, np.tile(np.arange(users), (len(some.who), 1)))
            # Rounded, so that equal signals tie whichever lane of a matrix product they took.
            logits = self.network(signals)[..., 0].double().round(decimals=4).masked_fill(barred, -torch.inf)
            yield rows, logits.softmax(1).masked_fill(barred, -1.0)


def _runs(questions: int, candidates: int) -> list[slice]:
    size = max(1, _PAIRS_AT_ONCE // candidates)
    return [slice(start, start + size) for start in range(0, questions, size)]


@torch.enable_grad()
def _trained(signals: Tensor, barred: Tensor, seed: int) -> nn.Module:
    """The true candidate is the first of each question."""
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(seed)
        network = nn.Sequential(nn.Linear(signals.shape[-1], _HIDDEN), nn.ReLU(), nn.Linear(_HIDDEN, 1)).to(
            signals.device
        )
        batches = torch.randint(len(signals), (_STEPS, _BATCH)).to(signals.device)
    optimiser = torch.optim.AdamW(network.parameters(), weight_decay=0.1)
    for step, batch in enumerate(batches):
        optimiser.param_groups[0]["lr"] = 0.02 * (1 - step / _STEPS)
        optimiser.zero_grad()
        logits = network(signals[batch])[..., 0].masked_fill(barred[batch], -1e9)
        (-logits.log_softmax(1)[:, 0].mean()).backward()
        optimiser.step()
    return network
