"""The parts that priors over the latent signal are made of.

An ingredient names its parameters, and given their values adds itself to a `Prior`. To offer a new
one to `kernel="auto"`, write such a class and list it in candidates.py. Everything is in the
standard units of `Signals`, and values have shape (R, 1): a row each, shared by its members.
"""

from .base import Ingredient, Parameter, Prior, Size, State, Values
from .cycles import Line, Overtones, Season
from .grouped import Density, Pace
from .instrument import Instrument
from .positive import HEIGHTS, Positive
from .regression import Regression
from .scales import Detail, Grain, Main, Unresolved
from .step import Step
from .tails import Bursts, Jumps, Outliers, Swells, Tails

__all__ = [
    "HEIGHTS",
    "Bursts",
    "Density",
    "Detail",
    "Grain",
    "Ingredient",
    "Instrument",
    "Jumps",
    "Line",
    "Main",
    "Outliers",
    "Overtones",
    "Pace",
    "Parameter",
    "Positive",
    "Prior",
    "Regression",
    "Season",
    "Size",
    "State",
    "Step",
    "Swells",
    "Tails",
    "Unresolved",
    "Values",
]
