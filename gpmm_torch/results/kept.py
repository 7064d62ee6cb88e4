"""The factorisations behind the latest predictions, so that the next ones need not repeat them.

They are kept beside the results and not in them. So they are never saved or pickled, and take the same
memory however many results there are.
"""

from __future__ import annotations

import dataclasses
import threading
import weakref
from collections.abc import Iterator

import torch
from torch import Tensor

from ..process import Conditional
from ..recovery.ensemble import Components, Ensemble
from ..solvers.base import Conditioned

_MOST_BYTES = 2**28

_kept: dict[tuple[int, int], tuple[Conditional, int]] = {}  # by ensemble and part, least recently used first
_watched: set[int] = set()
_lock = threading.RLock()  # an ensemble may be collected in the middle of an update


def conditionals(ensemble: Ensemble, queries: int) -> Iterator[tuple[Components, Conditional]]:
    """Each part given its observations, by the solver that suits so many `queries`, whatever came before."""
    if id(ensemble) not in _watched:
        _watched.add(id(ensemble))
        weakref.finalize(ensemble, _forget, id(ensemble))
    for index, part in enumerate(ensemble.parts()):
        key = id(ensemble), index
        conditional, _ = _kept.get(key, (None, 0))
        if conditional is None or not conditional.suits(ensemble.solver, queries):
            with torch.inference_mode(False), torch.no_grad():
                conditional = Conditional(part.process, part.rows(ensemble.signals), ensemble.solver, queries)
        yield part, conditional
        _keep(key, conditional)  # measured after its use, which may have added to it


def _keep(key: tuple[int, int], conditional: Conditional) -> None:
    """Other ensembles make room. One that is too large by itself keeps its first parts."""
    size = _bytes_in(conditional)
    with _lock:
        _kept.pop(key, None)
        sizes = {other: taken for other, (_, taken) in _kept.copy().items()}
        if size + sum(taken for other, taken in sizes.items() if other[0] == key[0]) > _MOST_BYTES:
            return
        excess = size + sum(sizes.values()) - _MOST_BYTES
        for other, taken in sizes.items():
            if excess > 0 and other[0] != key[0]:
                _kept.pop(other, None)
                excess -= taken
        _kept[key] = conditional, size


def _forget(ensemble: int) -> None:
    with _lock:
        _watched.discard(ensemble)
        for key in [key for key in _kept.copy() if key[0] == ensemble]:
            _kept.pop(key, None)


def _bytes_in(conditional: Conditional) -> int:
    sizes, waiting = {}, list(vars(conditional).values())
    while waiting:
        if isinstance(value := waiting.pop(), Tensor):
            whole = value if value._base is None else value._base
            sizes[id(whole)] = whole.nbytes
        elif isinstance(value, tuple | list):
            waiting += value
        elif isinstance(value, Conditioned) or dataclasses.is_dataclass(value):
            waiting += vars(value).values()
    return sum(sizes.values())
