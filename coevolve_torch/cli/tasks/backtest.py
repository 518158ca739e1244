"""Forecast from earlier cuts of a trace, and compare with what happened."""

from coevolve_torch.cli.group import together
from coevolve_torch.cli.inputs import given_rates, read_input
from coevolve_torch.cli.run import Run, Subject
from coevolve_torch.cli.training import fit_options
from coevolve_torch.questions.forecasting.backtest import backtest


def perform(run: Run) -> Subject | None:
    config, model, trace = run.config, given_rates(run.config, "forecast"), read_input(run)
    options = {**config["backtest"], **fit_options(config), "calibrate": config["calibrate"]}
    total = len(options["cuts"]) if isinstance(options["cuts"], list) else options["cuts"]
    with together(run), run.progress("Backtesting", total, " cuts") as bar:
        found = backtest(trace, config["model"]["name"] if model is None else model, **options, progress=bar.update)
    if not run.leads:
        return None
    run.say(found)
    run.metrics["backtest"] = found.metrics()
    run.notes += found.notes
    run.write("backtest", found.table)
    run.write("backtest_summary", found.summary)
    return Subject(None, trace if model is None else model.align(trace))
