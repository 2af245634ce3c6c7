"""Small models for the stress table. Each can be a `model.name`, as in `stress_models:Layers`."""

from stress_models.lorenz import Closed, Layers, Lorenz2005, TwoScale
from stress_models.water import Convection, ShallowWater

__all__ = ["Closed", "Convection", "Layers", "Lorenz2005", "ShallowWater", "TwoScale"]
