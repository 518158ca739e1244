"""The studies by name."""

from coevolve_torch.studies import coevolution, influence, learning, structure

STUDIES = {
    "coevolution": coevolution.simulated,
    "real_coevolution": coevolution.real,
    "degrees": structure.degrees,
    "diameter": structure.growth,
    "clustering": structure.growth,
    "snapshots": structure.snapshots,
    "cascades": structure.cascade_shapes,
    "recovery": learning.recovery,
    "prediction": learning.prediction,
    "influence": influence.proving_ground,
}
