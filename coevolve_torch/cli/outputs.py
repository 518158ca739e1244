"""What the tasks write beside their own tables."""

import math

from coevolve_torch.cli.run import Run
from coevolve_torch.data.folder import write_trace
from coevolve_torch.data.trace import Trace
from coevolve_torch.evaluation.evaluating import held_out_likelihood
from coevolve_torch.evaluation.explaining import explain
from coevolve_torch.likelihood.model import Model
from coevolve_torch.reporting.findings import affordable_head


def record_trace(run: Run, trace: Trace) -> None:
    form = run.config["format"]
    with run.progress("Writing the trace"):
        write_trace(trace, run.folder, format=form, overwrite=True)
    run.files += [f"events.{form}", f"edges.{form}", f"users.{form}", "trace.json"]


def record_score(run: Run, model: Model, trace: Trace) -> None:
    with run.progress("Scoring"):
        total, parts, impossible = held_out_likelihood(model, trace).values()
    run.metrics |= {
        "log_likelihood": {**parts, "total": total},
        "impossible_events": impossible,
        "decays": model.decays,
    }
    run.say(
        "Log-likelihood: " + ", ".join(f"{name} {value:,.2f}" for name, value in run.metrics["log_likelihood"].items())
    )
    if total == -math.inf:
        run.note(
            f"{impossible:,} events have intensity 0 under this model. Give it a background rate (rho), or fit it "
            "with model.prior=1."
        )


def record_shares(run: Run, model: Model, trace: Trace) -> None:
    """Each term's share of the events, unless the trace is so large that this would rival the fit."""
    if len(affordable_head(trace)) == len(trace):
        shares = explain(model, trace)
        run.metrics["shares"] = dict(shares.terms.select("term", "share").iter_rows())
        run.write("shares", shares.users)


def conclude(run: Run, model: Model | None = None, trace: Trace | None = None) -> None:
    """Close the run. Given a model and a trace, also write the report, after all else is safe on disk."""
    reporting = model is not None and trace is not None and run.config["report"]
    if reporting:
        run.path("report.html")
    run.finish()
    if reporting and model is not None and trace is not None:
        from coevolve_torch.reporting.page import write_report

        with run.progress("Drawing the report"):
            write_report(run.folder, run.folder / "report.html", model, trace, run.board)
    run.farewell()
