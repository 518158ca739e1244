"""The questions that people bring, answered in plain words. The first line of each is the answer."""

import re
from typing import Any

import numpy as np
import polars as pl
import scipy.optimize

from coevolve_torch.questions.diagnostics.shares import is_seen, mean_kernel
from coevolve_torch.questions.diagnostics.stability import cascade_ratio
from coevolve_torch.questions.influence.result import ProcessInfluence
from coevolve_torch.reporting.names import METHODS, TASKS, effect_name, without_term_names
from coevolve_torch.reporting.page.data import ReportData, RunData
from coevolve_torch.support.wording import worded
from coevolve_torch.trace.clock import duration_text


def caused(found: ProcessInfluence, process: str) -> list[str]:
    if not found.events:
        return [f"There are no {process}s to explain."]
    lines = re.split(r"(?<=\.) (?=[A-Z])", found.summary, maxsplit=1)
    if found.voices.height > 1:
        first, second = found.voices.head(2).to_dicts()
        verdict = (
            "more than"
            if second["low"] > 2 * first["high"] - 1
            else "less than"
            if second["high"] < 2 * first["low"] - 1
            else "an amount that cannot be told from what"
        )
        lines.append(
            f"One followee's retweet makes it {first['ratio']:.1f} times as likely, and two {second['ratio']:.1f} "
            f"times: the second voice adds {verdict} the first did. Bursts of news hide part of a later voice."
        )
    return [*lines, *found.notes]


def forecast(found: RunData) -> list[str]:
    if not (ahead := found.metrics.get("forecast")):
        return []
    totals = ", ".join(f"{row['mean']:,.0f} {name.replace('_', ' ')}" for name, row in ahead["totals"].items())
    lines = [f"Within {duration_text(found.trace, ahead['horizon'])}, expect about {totals}."]
    for measure, row in ahead["totals"].items():
        change = (
            f" The scenario changes that by {row['change']:+,.1f} ± {row['change_se']:,.1f}." if "change" in row else ""
        )
        ends = f"{row['low']:,} to {row['high']:,}"
        lines.append(f"The {ahead['level']:.0%} interval for {measure.replace('_', ' ')} is {ends}.{change}")
    if ahead["capped"]:
        lines.append(f"{ahead['capped']:,} runs stopped early, so these counts are too low.")
    if not ahead.get("calibrated"):
        lines.append("This is the plain simulation of the model, not checked on this trace; a backtest does that.")
    return lines + ahead.get("notes", [])


def backtest(found: RunData) -> list[str]:
    title, *lines = found.metrics["backtest"]["summary"]
    if (table := found.table("backtest")) is None or not (ours := table.filter(method="coevolve")).height:
        return [*lines, f"{title}."]
    held, level = ours.filter(pl.col("truth").is_between("low", "high")).height, found.metrics["backtest"]["level"]
    return [f"{held} of {ours.height} totals fell within their {level:.0%} intervals.", f"{title}.", *lines]


def division(found: ReportData) -> list[str]:
    shares, lines = dict(found.shares.select("term", "share").iter_rows()), []
    for process in ("follow", "retweet"):
        terms = found.model.terms_of(process)
        if not terms or shares[terms[0].name] is None:
            lines.append(f"There are no {process}s to explain.")
            continue
        seen = sum(shares[term.name] for term in terms if is_seen(term))
        steady = sum(shares[term.name] for term in terms if term.audience.is_constant)
        rest = f", {other:.0%} to other recent events" if (other := 1 - seen - steady) >= 0.005 else ""
        lines.append(
            f"The model puts {seen:.0%} of {process}s down to what the user saw{rest}, "
            f"and {steady:.0%} to a steady rate."
        )
    return lines


def attention(found: ReportData) -> list[str]:
    lines = []
    for process in ("retweet", "follow", "unfollow"):
        if (kernel := mean_kernel(found.model, found.trace, process)) is not None:
            lines.append(
                f"In the model, half of what a seen post adds to {process}s comes within "
                f"{duration_text(found.trace, _median_delay(*kernel))}."
            )
    return lines or ["No process of this model responds to exposure."]


def _median_delay(decays: np.ndarray, heights: np.ndarray) -> float:
    parts = heights / decays / (heights / decays).sum()
    ends = np.log([0.5 / decays.max(), 1 / decays.min()])
    return float(np.exp(scipy.optimize.brentq(lambda delay: parts @ np.exp(-decays * np.exp(delay)) - 0.5, *ends)))


def leaders(found: ReportData) -> list[str]:
    lines = [
        f"Source {name} drew {retweets:,.0f} retweets and {follows:,.0f} follows in response to recent events."
        for name, retweets, follows in found.leading_sources.iter_rows()
    ]
    return lines or ["No source drew retweets or follows in bursts."]


def stability(found: ReportData) -> list[str]:
    ratio = cascade_ratio(found.model, found.trace)
    growth = f"each generation of the strongest source's retweets is at most {ratio:.2g} times the last"
    return [f"On the final graph, {growth}. Past 1, cascades can explode."] * bool(ratio)


def effects(found: dict[str, Any]) -> list[str]:
    """The clearest three, by the more careful of their two errors."""
    rows = {name: row for name, row in found.items() if isinstance(row, dict)}
    sureness = {name: abs(row["estimate"]) / max(row["se"], row["se_clustered"] or 0) for name, row in rows.items()}
    lines = [
        f"{'Next' if place else 'The clearest effect'} is “{effect_name(name)}”: {rows[name]['ratio']:.3g} times as "
        f"likely ({_careful_interval(rows[name])})."
        for place, name in enumerate(sorted(rows, key=lambda name: -sureness[name])[:3])
        if sureness[name] > 2 and rows[name]["high"] is not None
    ]
    caution = (
        "A ratio is how many times as likely a source is, other things being equal, for a yes against a no, for 2.7 "
        "times a count, or for one more of a column. These are associations; the test of influence looks for causes."
    )
    return [*(lines or ["No effect is clearly different from none."]), *found["notes"], caution]


def _careful_interval(row: dict[str, Any]) -> str:
    reach = 1.96 * max(row["se"], row["se_clustered"] or 0)
    return " to ".join(f"{np.exp(min(row['estimate'] + sign * reach, 700)):.3g}" for sign in (-1, 1))


def prediction(found: RunData) -> list[str]:
    lines = [
        f"Against {negatives} negatives, average precision is "
        + " and ".join(
            f"{100 * scores['average_precision']:.1f} for {METHODS.get(name, name)}" for name, scores in methods.items()
        )
        + "."
        for negatives, methods in found.metrics.get("dyglib", {}).items()
    ]
    for task, words in TASKS.items():
        methods = {name: scores for name, scores in found.metrics.get(task, {}).items() if scores["mrr"] is not None}
        network = methods.pop("network", None)
        if ours := methods.pop("coevolve", None):
            line = f"On {words}, the model's first guess is right {ours['top1']:.0%} of the time."
            if methods:
                name, best = max(methods.items(), key=lambda item: item[1]["mrr"])
                low, high = ours["intervals"]["mrr"]
                verdict = (
                    "It beats" if best["mrr"] < low else "It loses to" if best["mrr"] > high else "It is level with"
                )
                line += f" {verdict} the best baseline, “{METHODS.get(name, name)}” ({best['top1']:.0%})."
            lines.append(line + (f" The neural model has {network['top1']:.0%}." if network else ""))
    return lines or ["This run did not measure that; evaluate does."]


def timing(found: ReportData) -> list[str]:
    verdicts: dict[str, list[str]] = {}
    for process, _, events, _, distance, p_value in found.residuals.tests.iter_rows():
        if events:
            off = "departs a little from" if distance < 0.05 else "departs clearly from"
            verdicts.setdefault("is consistent with" if p_value >= 0.01 else off, []).append(f"{process}s")
    lines = [
        " ".join(f"The timing of {' and '.join(kinds)} {verdict} the model." for verdict, kinds in verdicts.items())
    ]
    if "departs clearly from" in verdicts:
        lines.append("So the model's own intervals are too narrow. The test of influence does not use the model.")
    if found.metrics["converged"] is False:
        lines.append("The fit did not converge, so all of this is provisional.")
    return lines if verdicts else ["There are no events to check."]


def lacks(found: RunData) -> list[str]:
    data, lines = found.metrics.get("data", {}), []
    if data.get("unexposed_share"):
        lines.append(
            f"{data['unexposed_share']:.0%} of retweets have no earlier exposure: they came by links or routes "
            "that the data does not show."
        )
    if not data.get("initial_links") and found.trace.stop_reason is None:
        lines.append(worded("No links from before the first event were given (data.edges)."))
    if data.get("ties"):
        lines.append(f"{data['ties']:,} events share their time with an earlier one, so their order is unknown.")
    lines += [
        line[0].upper() + line[1:].rstrip(".") + "."
        for line in (*data.get("remarks", ()), *found.metrics.get("notes", ()))
    ]
    if isinstance(found, ReportData):
        lines = [without_term_names(line, found.model) for line in lines]
    return list(dict.fromkeys(lines)) or [
        "Nothing was dropped" + ", and every weight is identified" * isinstance(found, ReportData) + "."
    ]
