"""The parts that priors over the latent signal are made of.

An ingredient names its parameters, and given their values adds itself to a `Prior`. To offer a new
one to `kernel="auto"`, write such a class and list it in candidates.py. Everything is in the
standard units of `Signals`, and values have shape (R, 1): a row each, shared by its members.
"""

from .base import Ingredient, Parameter, Prior, Values
from .cycles import HiddenSeason, Overtones, Rhythm, Season
from .scales import Detail, Grain, Main, Trend, Unresolved
from .step import Step
from .variation import Amplitude, Pace, ShotNoise

__all__ = [
    "Amplitude",
    "Detail",
    "Grain",
    "HiddenSeason",
    "Ingredient",
    "Main",
    "Overtones",
    "Pace",
    "Parameter",
    "Prior",
    "Rhythm",
    "Season",
    "ShotNoise",
    "Step",
    "Trend",
    "Unresolved",
    "Values",
]
