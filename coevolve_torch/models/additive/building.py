"""Ways to get a Model without fitting: from a file, from a table of weights, or blank on a trace."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import polars as pl
import torch

from coevolve_torch.models.additive.features import choose_encoding, feature_values
from coevolve_torch.models.additive.model import Model
from coevolve_torch.models.additive.options import ModelKeywords, build_terms, model_options
from coevolve_torch.models.additive.terms import Term, term_from_row
from coevolve_torch.models.additive.weights import Network, WeightTable
from coevolve_torch.reading.tables.options import Reading
from coevolve_torch.reading.tables.side_tables import read_parameters
from coevolve_torch.signals.fading.kernels import is_learned
from coevolve_torch.support.arguments import listed, plain
from coevolve_torch.support.errors import CoevolveError, check_number
from coevolve_torch.support.messages import Setting
from coevolve_torch.support.tensor_files import refuse_mismatch, restore, text_from_tensor
from coevolve_torch.trace.clock import Duration
from coevolve_torch.trace.dates import parse_unit
from coevolve_torch.trace.trace import Trace

_MAX_DRAWN_USERS = 100_000_000  # whose table alone takes several gigabytes
_PAPER_RANGES = {"eta": (0, 1.5), "beta": (0, 0.1), "mu": (0, 4e-4), "alpha": (0, 0.1)}


def blank_model(name: str, terms: Sequence[Term], trace: Trace, device: torch.device) -> Model:
    """A model on the trace's users with all weights 0, and each automatic link chosen."""
    descriptions = {}
    features = {}
    chosen = []
    for term in terms:
        if term.features:
            encoding = choose_encoding(term.features, trace)
            descriptions[term.name] = {"encoding": encoding}
            features[term.name] = feature_values(encoding, term.side, trace)
            if term.link == "auto":
                is_signed = bool((features[term.name] < 0).any())
                term = replace(term, link="exp" if is_signed else "linear")
        chosen.append(term)
    model = Model(name, chosen, trace.ids, trace.unit, trace.observed or 1.0, descriptions, device)
    model.two_mode = trace.two_mode
    for term in model.terms:
        table = model.table_of(term)
        if isinstance(table, Network):
            table.standardise(features[term.name])
    return model.to(device)


def load_additive(path: Path, modules: Mapping[str, Any]) -> Model:
    tensors, description = restore(path, "model")
    try:
        terms = [term_from_row(row["name"], _with_modules(row, modules, path)) for row in description["terms"]]
        ids = pl.Series("user", text_from_tensor(tensors.pop("users")), dtype=pl.String)
        unit = Fraction(description["time_unit"])
        model = Model(description["name"], terms, ids, unit, description["duration"], description["tables"])
        model.closed = description["closed"]
        model.two_mode = description.get("two_mode", False)
        model.options = dict(description.get("options", {}))
        model.load_state_dict(tensors)
        model.fitted = description["fitted"] if "fitted" in description else _looks_fitted(model)
        if description.get("fitted_until") is not None:
            model.fitted_until = Fraction(description["fitted_until"])
    except (KeyError, TypeError, RuntimeError) as error:
        refuse_mismatch(path, error)
    return model


def _with_modules(row: dict[str, Any], modules: Mapping[str, Any], path: Path) -> dict[str, Any]:
    """A stored term, with the user's own modules where it has only their place."""
    row = dict(row)
    for key in ("kernel", "link"):
        if row[key] == "custom":
            wanted = f"{row['name']}.{key}"
            if wanted not in modules:
                raise CoevolveError(f"{path} needs your own module: load_model(path, modules={{{wanted!r}: ...}}).")
            row[key] = modules[wanted]
    return row


def _looks_fitted(model: Model) -> bool:
    """For files that do not say. `set_weights` gives unknown users the plain mean of a term, as no fit does."""
    tables = [model.table_of(term) for term in model.terms if term.name in model.kernels and term.side != "shared"]
    return not model.closed and not any(
        table.scale.any() and torch.equal(table.fallback, table.scale[: table.owned].mean(0))
        for table in tables
        if isinstance(table, WeightTable) and table.owned > 1
    )


def paper_model(params: Any, *, time_unit: Duration | None = None, **options: Unpack[ModelKeywords]) -> Model:
    """The paper's model with given weights.

    Args:
        params: A table, or its path, with the columns user, eta, beta, mu, alpha and perhaps rho. Unfollows add
            zeta and nu; joins epsilon and theta; leaves pi and psi.
        time_unit: The unit of those rates, as in `read_trace`.
        **options: As in `fit`. `retweet_decay` and `follow_decay` must be numbers.

    Returns:
        A `Model` of just those users.

    Examples:
        >>> model = ct.paper_model(ct.draw_parameters(50), retweet_decay=1, follow_decay=1)
    """
    chosen = model_options(options)
    if chosen.features or chosen.connections or chosen.rhythm or chosen.breaks:
        raise CoevolveError(
            "A table of parameters has one weight for each user and term. For features, connections or schedules, "
            "fit a model, save it, and open it with ",
            Setting("model.path", in_python="load_model"),
            ".",
        )
    terms = build_terms("paper", chosen, None)
    required = [term.name for term in terms if term.name != "rho"]
    ids, weights = read_parameters(params, required, ["rho"], Reading())
    if chosen.background is False and weights.get("rho", np.zeros(1)).any():
        raise CoevolveError("The parameters have a background rate rho, and background is false. Drop one of the two.")
    given = [term for term in terms if term.name in weights]
    model = Model("paper", given, ids.alias("user"), parse_unit(time_unit))
    model.closed = True
    for term in model.terms:
        kernel = model.kernel_of(term)
        if kernel is not None and is_learned(kernel):
            decay = Setting(f"model.{term.process}_decay")
            raise CoevolveError("Given weights need a given kernel. Set ", decay, " to a number.")
        values = weights[term.name]
        if term.per == "shared" and len(np.unique(values)) > 1:
            raise CoevolveError(f"{term.name} is shared by all users. Give it one value in every row.")
        is_single = term.per == "shared" or len(values) == 1
        model.set_weights(**{term.name: values[0] if is_single else values})
    return model


def draw_parameters(users: int = 400, *, seed: int = 0, **weights: float | Sequence[float]) -> pl.DataFrame:
    """Draw weights for `paper_model`.

    Args:
        users: How many.
        seed: Fixes all that is random.
        **weights: For each, a number or a range (low, high) to draw from uniformly. The defaults are the paper's:
            eta (0, 1.5), beta (0, 0.1), mu (0, 4e-4) and alpha (0, 0.1).

    Returns:
        A table with a row for each user.

    Examples:
        >>> table = ct.draw_parameters(100, eta=1.0, beta=(0, 0.05))
    """
    check_number("users", users, whole=True)
    check_number("seed", seed, whole=True, zero=True)
    if users > _MAX_DRAWN_USERS:
        raise CoevolveError(f"A simulation has at most {_MAX_DRAWN_USERS:,} users, not {users:,}. Ask for fewer.")
    random = np.random.default_rng(seed)
    columns = {"user": pl.int_range(users, eager=True).cast(pl.String)}
    for name, given in (_PAPER_RANGES | weights).items():
        bounds = listed(given)
        if len(bounds) != 2:
            bounds = [plain(given)]
        for bound in bounds:
            check_number(name, bound, zero=True, also="a range [low, high]")
        columns[name] = pl.Series(random.uniform(min(bounds), max(bounds), users))
    return pl.DataFrame(columns)
