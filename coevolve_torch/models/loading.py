"""Opening a saved model of either family."""

from collections.abc import Mapping
from pathlib import Path

from coevolve_torch.models.additive.building import load_additive
from coevolve_torch.models.additive.model import Model
from coevolve_torch.models.multiplicative.neural import STORED_KIND, Body, NeuralModel, load_neural
from coevolve_torch.support.files import PathLike
from coevolve_torch.support.tensor_files import stored_kind

AnyModel = Model | NeuralModel


def load_model(path: PathLike, *, modules: Mapping[str, Body] | None = None) -> AnyModel:
    """Open a saved model. A file holds no code, and opening it runs none.

    Args:
        path: A file that `save` wrote, or a run's folder.
        modules: If the model had a kernel or network of your own, a fresh one under "TERM.kernel" or "TERM.link",
            or under "module" for a neural model.

    Returns:
        A `Model` or a `NeuralModel`, on the CPU.

    Examples:
        >>> model = ct.paper_model(ct.draw_parameters(50), retweet_decay=1, follow_decay=1)
        >>> model.save("model.safetensors")
        >>> again = ct.load_model("model.safetensors")
    """
    path = Path(path).expanduser()
    path = path / "model.safetensors" if path.is_dir() else path
    return (load_neural if stored_kind(path) == STORED_KIND else load_additive)(path, modules or {})
