"""Opening a saved model of either family."""

from collections.abc import Mapping
from pathlib import Path

from coevolve_torch.models.additive.building import load_additive
from coevolve_torch.models.additive.model import Model
from coevolve_torch.models.relative.neural import STORED_KIND, Body, NeuralModel, load_neural
from coevolve_torch.support.files import PathLike
from coevolve_torch.support.tensor_files import stored_kind

AnyModel = Model | NeuralModel


def load_model(path: PathLike, *, modules: Mapping[str, Body] | None = None) -> AnyModel:
    """Open a saved model, or the one in a run's folder.

    A file holds no code. If the model had a kernel or network of your own, pass a fresh one in `modules`, under the
    key "TERM.kernel" or "TERM.link", or "module" for a neural model.
    """
    path = Path(path).expanduser()
    path = path / "model.safetensors" if path.is_dir() else path
    return (load_neural if stored_kind(path) == STORED_KIND else load_additive)(path, modules or {})
