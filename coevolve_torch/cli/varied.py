"""Which keys a sweep varies, so that TensorBoard can show those and no others."""

import json
import os
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser

from coevolve_torch.cli.schema import PATHS
from coevolve_torch.support.files import flatten

_VARIED = "COEVOLVE_VARIED"  # every launcher hands the environment on to its jobs


def announce(overrides: list[str]) -> None:
    """For each key, whether all its values are numbers: a column of TensorBoard's has one type."""
    swept = [one for one in OverridesParser.create().parse_overrides(overrides) if one.is_sweep_override()]
    numeric = {
        one.key_or_group: not one.is_choice_sweep() or all(type(v) in (int, float) for v in one.sweep_iterator())
        for one in swept
    }
    os.environ[_VARIED] = json.dumps(numeric)


def shown_settings(config: dict[str, Any], overrides: list[str]) -> dict[str, Any]:
    """The keys that vary, or else those that the user set, or else the model."""
    flat = flatten(config)
    given = {key.lstrip("+"): value.strip("'") for key, _, value in (word.partition("=") for word in overrides)}
    usual = {key: True for key in given if key not in (*PATHS, "task", "overwrite", "resume") and "hydra" not in key}
    shown = json.loads(os.environ.get(_VARIED, "{}")) or usual or {"model.name": False}
    values = {key: flat.get(key, given.get(key)) for key in shown}
    return {key: value if shown[key] and type(value) in (int, float) else str(value) for key, value in values.items()}
