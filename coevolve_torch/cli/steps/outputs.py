"""What the tasks write beside their own tables."""

import math
from functools import partial
from typing import Any

from coevolve_torch.cli.jobs.run import Run
from coevolve_torch.fitting.held_out import held_out_likelihood, post_likelihood
from coevolve_torch.fitting.retrying import on_device_or_cpu
from coevolve_torch.models.interface import EventModel
from coevolve_torch.questions.diagnostics.overview import affordable_head
from coevolve_torch.questions.diagnostics.shares import explain
from coevolve_torch.storage.folder import write_tables
from coevolve_torch.support.progress import Progress
from coevolve_torch.trace.trace import Trace


def record_trace(run: Run, trace: Trace) -> None:
    with Progress("Writing the trace"):
        write_tables(trace, run.config["format"], run.path)


def scored(model: EventModel, trace: Trace) -> dict[str, Any]:
    return on_device_or_cpu(partial(held_out_likelihood, test=trace), model)


def record_score(run: Run, model: EventModel, trace: Trace) -> None:
    """Print the trace's log-likelihood, and add it to the metrics."""
    total, by_process, impossible, error = scored(model, trace).values()
    likelihoods = {**by_process, "total": total}
    run.metrics |= {"log_likelihood": likelihoods, "impossible_events": impossible, "decays": model.decays}
    run.say("Log-likelihood: " + ", ".join(f"{name} {value:,.2f}" for name, value in likelihoods.items()))
    if error:
        run.metrics["log_likelihood_se"] = {"total": error}
        run.say(f"  The total has a standard error of {error:,.2f}, from sampling a module's integral.")
    of_posts = on_device_or_cpu(partial(post_likelihood, trace=trace), model)
    if of_posts is not None:
        run.metrics["post_log_likelihood"] = of_posts
        run.say(f"  Apart from that, of which post is passed on: {of_posts:,.2f}")
    if total == -math.inf:
        run.note(
            f"{impossible:,} events have intensity 0 under this model. Give it a background retweet rate (the column "
            "rho of its parameters), or fit it with model.prior=1."
        )


def record_shares(run: Run, model: EventModel, trace: Trace) -> None:
    """Each term's share of the events, unless the trace is so large that this would rival the fit."""
    if len(affordable_head(trace)) == len(trace):
        shares = explain(model, trace)
        run.metrics["shares"] = dict(shares.terms.select("term", "share").iter_rows())
        run.write("shares", shares.users)
