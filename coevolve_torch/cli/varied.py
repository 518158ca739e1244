"""Which keys a sweep varies, so that TensorBoard can show those and no others."""

import json
import os
from collections.abc import Iterable
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser

from coevolve_torch.cli.schema import PATHS
from coevolve_torch.support.files import flatten

_VARIED = "COEVOLVE_VARIED"  # every launcher hands the environment on to its jobs
_NEVER_SHOWN = (*PATHS, "task", "overwrite", "resume")


def announce(overrides: list[str]) -> None:
    """For each key that varies, whether all its values are numbers: a column of TensorBoard's has one type."""
    numeric = {}
    for override in OverridesParser.create().parse_overrides(overrides):
        if override.is_choice_sweep():
            numeric[override.key_or_group] = all(map(_is_number, override.sweep_iterator()))
        elif override.is_sweep_override():
            numeric[override.key_or_group] = True
    os.environ[_VARIED] = json.dumps(numeric)


def given_values(overrides: Iterable[str]) -> dict[str, str]:
    """The text that each of Hydra's overrides gives its key."""
    given = {}
    for word in overrides:
        key, _, value = word.partition("=")
        given[key.lstrip("+")] = value.strip("'")
    return given


def shown_settings(config: dict[str, Any], overrides: list[str]) -> dict[str, Any]:
    """The keys that vary, or else those that the user set, or else the model."""
    given = given_values(overrides)
    varied = json.loads(os.environ.get(_VARIED, "{}"))
    set_by_user = {key: True for key in given if key not in _NEVER_SHOWN and "hydra" not in key}
    numeric = varied or set_by_user or {"model.name": False}
    flat = flatten(config)
    shown = {}
    for key in numeric:
        value = flat.get(key, given.get(key))
        shown[key] = value if numeric[key] and _is_number(value) else str(value)
    return shown


def _is_number(value: Any) -> bool:
    return type(value) in (int, float)  # and no bool
