"""Format version 2: the tag of each record, and its fields, written out so that code can be renamed."""

from __future__ import annotations

from typing import Any, NamedTuple

from ..containers import Kind
from ..kernels.latent import Latent, Units
from ..kernels.profile import Profile
from ..kernels.terms import Term
from ..links import Link
from ..observations import Rows
from ..process import Process
from ..recovery.ensemble import Components, Ensemble, Unseen
from ..recovery.parts import Part, Verdict
from ..recovery.scaling import Scaling
from ..recovery.sensors import Sensors
from .kernels import KernelRecord

VERSION = 2


class Record(NamedTuple):
    """A field that is added later needs a default, which files without it then get."""

    kind: Any
    fields: str


RECORDS = {
    "Kind": Record(Kind, "library name dtype device axis dims"),
    "Part": Record(Part, "windows ensemble places"),
    "Verdict": Record(Verdict, "status reason"),
    "Ensemble": Record(Ensemble, "signals scaling components hypotheses solver normal exact separate"),
    "Rows": Record(Rows, "windows y observed weights noise"),
    "Scaling": Record(Scaling, "origin unit level scale gain order weights"),
    "Components": Record(
        Components,
        "label signal probability hypothesis converged process weights noise unseen widening shift notes",
    ),
    "Unseen": Record(Unseen, "frequency stddev odds floor height"),
    "Process": Record(Process, "latent mean link around"),
    "Link": Record(Link, "knee stretch offset floor"),
    "Latent": Record(Latent, "terms kernel stationary units"),
    "Term": Record(Term, "shape variance lengthscale frequency scale warp name"),
    "Profile": Record(Profile, "knots values slopes logarithmic repeats"),
    "Units": Record(Units, "variance origin unit"),
    "KernelRecord": Record(KernelRecord, "name recipe state learnt points covariance"),
    "Sensors": Record(Sensors, "names centres spreads log_priors basis standing start_hypotheses starts"),
}
