"""The finished cuts of a backtest, in a checkpoint, so that one which is stopped need not make them again."""

import json
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any, NamedTuple

from torch import nn

from coevolve_torch.fitting.checkpoints import Checkpoint
from coevolve_torch.models.additive.terms import Term
from coevolve_torch.models.interface import EventModel
from coevolve_torch.support.errors import CoevolveWarning, warn
from coevolve_torch.support.files import PathLike
from coevolve_torch.support.messages import Message, Setting
from coevolve_torch.support.tensor_files import digest, text_as_tensor, text_from_tensor
from coevolve_torch.trace.trace import Trace

# The keywords of `fit` that say where it computes and whom it tells, and so may differ after a resume.
_INCIDENTAL = ("device", "deterministic", "memory", "callback", "checkpoint_every", "intervals")


class Cut(NamedTuple):
    """Its rows of the backtest's table, those of the growth of posts, and how many runs stopped early."""

    rows: list[dict[str, Any]]
    growth: list[dict[str, Any]]
    capped: int


class KeptCuts:
    """Without a path it keeps nothing. `taken_up` counts the cuts that came from the file."""

    def __init__(self, path: PathLike | None, trace: Trace, model: Any, options: Mapping[str, Any]) -> None:
        self.taken_up = 0
        self._checkpoint = Checkpoint(path, every=0)
        if path is not None:
            essential = {key: value for key, value in options.items() if key not in _INCIDENTAL}
            described = json.loads(json.dumps([model, essential], default=_described))
            self._checkpoint.open(trace, described, "backtest")

    def cut(self, key: list[Any], make: Callable[[], Cut]) -> Cut:
        """`key` is all else that the cut depends on. A kept one warns again as it did when it was made."""
        if self._checkpoint.path is None:
            return make()
        stage = json.dumps(key, default=_described)
        saved = self._checkpoint.get(stage, "cpu")
        if saved:
            self.taken_up += 1
            for parts in text_from_tensor(saved["warnings"]):
                warn(*(part if isinstance(part, str) else Setting(**part) for part in parts))
            return Cut(*text_from_tensor(saved["cut"]))
        with _noting_warnings() as noted:
            cut = make()
        self._checkpoint.put(stage, {"cut": text_as_tensor(cut), "warnings": text_as_tensor(noted)})
        return cut


def _described(thing: Any) -> Any:
    """Plain data for what JSON cannot hold. A module that is yet to be fitted is known by its layout, as in `fit`."""
    if isinstance(thing, EventModel):
        return [thing.name, thing.fitted, digest(thing.state_dict(), json.dumps(thing.ids.to_list()))]
    if isinstance(thing, Term):
        return thing.to_row()
    if isinstance(thing, Mapping):
        return dict(thing)
    if hasattr(thing, "tolist"):
        return thing.tolist()
    if callable(thing) and not isinstance(thing, nn.Module):  # whose repr would hold an address
        return getattr(thing, "__qualname__", type(thing).__name__)
    return repr(thing)


@contextmanager
def _noting_warnings() -> Iterator[list[list[Any]]]:
    """Yields the parts of each of our warnings that is shown in here."""
    noted: list[list[Any]] = []
    show = warnings.showwarning

    def note(message: Any, *place: Any, **keywords: Any) -> None:
        if isinstance(message, CoevolveWarning):
            parts = Message(message.message).parts
            noted.append([asdict(part) if isinstance(part, Setting) else part for part in parts])
        show(message, *place, **keywords)

    warnings.showwarning = note
    try:
        yield noted
    finally:
        warnings.showwarning = show
