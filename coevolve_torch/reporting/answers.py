"""The report's opening: questions that people bring, answered in plain words."""

from typing import Any

import numpy as np
import scipy.optimize

from coevolve_torch.data.clock import duration_text
from coevolve_torch.questions.diagnostics.shares import is_seen, mean_kernel
from coevolve_torch.questions.diagnostics.stability import cascade_ratio
from coevolve_torch.questions.influence.result import ProcessInfluence, p_text
from coevolve_torch.reporting.report_data import ReportData, RunData

_TASKS = {
    "link": "whom a user follows next",
    "activity": "who retweets a source next",
    "unfollow": "which link ends next",
}


def answers(found: RunData) -> dict[str, list[str]]:
    if backtest := found.metrics.get("backtest"):
        title, *lines = backtest["summary"]
        return {"Did forecasts come true?": [f"{title}.", *lines], "What did the data lack?": _lacks(found)}
    if effects := found.metrics.get("effects"):
        asked = {f"What makes a user {process} a source?": _effects(one) for process, one in effects.items()}
        return asked | {"What did the data lack?": _lacks(found)}
    questions = {
        "How much of the following is caused by what people saw?": _caused(found.influence.follow),
        "And of the retweeting?": _caused(found.influence.retweet),
    }
    if isinstance(found, ReportData):
        questions |= {
            "What comes next?": _forecast(found),
            "How does the model divide the events?": _division(found),
            "How long does attention last in the model?": _attention(found),
            "Whose posts does the model credit most?": _leaders(found),
            "How well does it predict?": _prediction(found),
            "Does the model fit?": _fit(found),
        }
    elif found.metrics["task"] in ("evaluate", "example"):
        questions["How well does it predict?"] = _prediction(found)
    questions["What did the data lack?"] = _lacks(found)
    return {question: lines for question, lines in questions.items() if lines}


def _caused(found: ProcessInfluence) -> list[str]:
    lines = [found.summary]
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


def _forecast(found: ReportData) -> list[str]:
    if not (forecast := found.metrics.get("forecast")):
        return []
    lines = [f"Within {duration_text(found.trace, forecast['horizon'])}, with {forecast['level']:.0%} intervals:"]
    for measure, row in forecast["totals"].items():
        change = (
            f" The scenario changes that by {row['change']:+,.1f} ± {row['change_se']:,.1f}." if "change" in row else ""
        )
        lines.append(f"{row['mean']:,.0f} {measure.replace('_', ' ')} ({row['low']:,} to {row['high']:,}).{change}")
    if forecast["capped"]:
        lines.append(f"{forecast['capped']:,} runs stopped early, so these counts are too low.")
    if not forecast.get("calibrated"):
        lines.append(
            "This is the plain simulation of the model, not checked on this trace; coevolve backtest does that."
        )
    return lines + forecast.get("notes", [])


def _division(found: ReportData) -> list[str]:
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
    return [*lines, "That describes the fit. It counts fame and news as exposure, so it is not what exposure caused."]


def _attention(found: ReportData) -> list[str]:
    lines = []
    for process in ("retweet", "follow", "unfollow"):
        if (kernel := mean_kernel(found.model, found.trace, process)) is not None:
            lines.append(
                f"Half of an exposure's effect on {process}s is spent within "
                f"{duration_text(found.trace, _median_delay(*kernel))}."
            )
    return lines or ["No process of this model responds to exposure."]


def _median_delay(decays: np.ndarray, heights: np.ndarray) -> float:
    parts = heights / decays / (heights / decays).sum()
    ends = np.log([0.5 / decays.max(), 1 / decays.min()])
    return float(np.exp(scipy.optimize.brentq(lambda delay: parts @ np.exp(-decays * np.exp(delay)) - 0.5, *ends)))


def _leaders(found: ReportData) -> list[str]:
    lines = [
        f"Source {name}: {retweets:,.0f} retweets and {follows:,.0f} follows beyond the steady rates."
        for name, retweets, follows in found.leading_sources.iter_rows()
    ]
    if ratio := cascade_ratio(found.model, found.trace):
        lines.append(
            f"On the final graph the strongest source's cascade ratio is {ratio:.2g}; past 1, her cascades can explode."
        )
    return lines or ["Nobody's posts led to retweets or follows."]


def _effects(found: dict[str, Any]) -> list[str]:
    """The clearest three, by the more careful of their two errors."""
    rows = {name: row for name, row in found.items() if isinstance(row, dict)}
    sureness = {name: abs(row["estimate"]) / max(row["se"], row["se_clustered"] or 0) for name, row in rows.items()}
    lines = [
        f"{name} has a ratio of {rows[name]['ratio']:.3g} ({rows[name]['low']:.3g} to {rows[name]['high']:.3g})."
        for name in sorted(rows, key=lambda name: -sureness[name])[:3]
        if sureness[name] > 2 and rows[name]["high"] is not None
    ]
    caution = (
        "A ratio is how many times as likely a source is, other things being equal, for a yes against a no, for 2.7 "
        "times a count, or for one more of a column. These are associations; coevolve influence looks for causes."
    )
    return [*(lines or ["No effect is clearly different from none."]), *found["notes"], caution]


def _prediction(found: RunData) -> list[str]:
    lines = [
        f"Against {negatives} negatives, average precision is "
        + " and ".join(f"{100 * scores['average_precision']:.1f} for {name}" for name, scores in methods.items())
        + "."
        for negatives, methods in found.metrics.get("dyglib", {}).items()
    ]
    for task, words in _TASKS.items():
        methods = {name: scores for name, scores in found.metrics.get(task, {}).items() if scores["mrr"] is not None}
        network = methods.pop("network", None)
        if ours := methods.pop("coevolve", None):
            line = f"On {words}, its first guess is right {ours['top1']:.0%} of the time (MRR {ours['mrr']:.2f})."
            if methods:
                name, best = max(methods.items(), key=lambda item: item[1]["mrr"])
                low, high = ours["intervals"]["mrr"]
                verdict = (
                    "It beats" if best["mrr"] < low else "It loses to" if best["mrr"] > high else "It is level with"
                )
                line += f" {verdict} the best baseline, {name} ({best['top1']:.0%}, MRR {best['mrr']:.2f})."
            lines.append(line + (f" The neural model has MRR {network['mrr']:.2f}." if network else ""))
    return lines or ["This run did not measure it; coevolve evaluate does."]


def _fit(found: ReportData) -> list[str]:
    lines = []
    for process, _, events, _, distance, p_value in found.residuals.tests.iter_rows():
        if events:
            verdict = (
                "is consistent with"
                if p_value >= 0.01
                else "departs a little from"
                if distance < 0.05
                else "departs clearly from"
            )
            lines.append(
                f"The timing of {process}s {verdict} the model (KS distance {distance:.3f}, {p_text(p_value)})."
            )
    if found.metrics["converged"] is False:
        lines.append("The fit did not converge, so all of this is provisional.")
    return lines or ["There are no events to check."]


def _lacks(found: RunData) -> list[str]:
    data, lines = found.metrics.get("data", {}), []
    if data.get("unexposed_share"):
        lines.append(
            f"{data['unexposed_share']:.0%} of retweets have no earlier exposure: they came by links or routes "
            "that the data does not show."
        )
    if not data.get("initial_links") and found.trace.stop_reason is None:
        lines.append("No links from before the first event were given (data.edges).")
    if data.get("ties"):
        lines.append(f"{data['ties']:,} events share their time with an earlier one, so their order is unknown.")
    lines += [
        line[0].upper() + line[1:].rstrip(".") + "."
        for line in (*data.get("remarks", ()), *found.metrics.get("notes", ()))
    ]
    return list(dict.fromkeys(lines)) or [
        "Nothing was dropped" + ", and every weight is identified" * isinstance(found, ReportData) + "."
    ]
