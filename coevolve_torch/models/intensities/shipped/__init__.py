"""Ready modules for `fit(..., intensities=...)`, and what any `Intensity` is given. Each file is an example."""

from coevolve_torch.models.intensities.batches import Batch
from coevolve_torch.models.intensities.intensity import Pairs
from coevolve_torch.models.intensities.shipped.embeddings import Embeddings
from coevolve_torch.models.intensities.shipped.saturation import Saturation
from coevolve_torch.models.intensities.shipped.threshold import Threshold

__all__ = ["Batch", "Embeddings", "Pairs", "Saturation", "Threshold"]
