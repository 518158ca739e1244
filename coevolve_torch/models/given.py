"""The paper's model from a table of weights, and such a table drawn at random."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Unpack, overload

import numpy as np
import polars as pl

from coevolve_torch.models.additive.model import Model
from coevolve_torch.models.additive.options import ModelKeywords, build_terms, model_options
from coevolve_torch.models.intensities.building import Intensities, check_intensities, with_intensities
from coevolve_torch.models.intensities.model import IntensityModel
from coevolve_torch.reading.tables.options import Reading
from coevolve_torch.reading.tables.side_tables import read_parameters
from coevolve_torch.signals.fading.kernels import is_learned
from coevolve_torch.support.arguments import listed, plain
from coevolve_torch.support.errors import CoevolveError, check_number
from coevolve_torch.support.messages import Setting
from coevolve_torch.trace.clock import Duration
from coevolve_torch.trace.dates import parse_unit
from coevolve_torch.trace.selection import users_alone
from coevolve_torch.trace.stamps import Stamps

_MAX_DRAWN_USERS = 100_000_000  # whose table alone takes several gigabytes
_PAPER_RANGES = {"eta": (0, 1.5), "beta": (0, 0.1), "mu": (0, 4e-4), "alpha": (0, 0.1)}


@overload
def paper_model(
    params: Any, *, time_unit: Duration | None = None, intensities: None = None, **options: Unpack[ModelKeywords]
) -> Model: ...
@overload
def paper_model(
    params: Any, *, time_unit: Duration | None = None, intensities: Intensities, **options: Unpack[ModelKeywords]
) -> IntensityModel: ...
def paper_model(
    params: Any,
    *,
    time_unit: Duration | None = None,
    intensities: Intensities | None = None,
    **options: Unpack[ModelKeywords],
) -> Model | IntensityModel:
    """The paper's model with given weights.

    Args:
        params: A table, or its path, with the columns user, eta, beta, mu, alpha and perhaps rho. Unfollows add
            zeta and nu; joins epsilon and theta; leaves pi and psi.
        time_unit: The unit of those rates, as in `read_trace`.
        intensities: Modules of your own by process, used as they are.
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
    if not intensities:
        return model
    check_intensities(intensities)
    cast = replace(users_alone(model.ids), unit=model.unit, stamps=Stamps(np.empty(0), dated=True))
    return with_intensities(model, intensities, cast)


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
