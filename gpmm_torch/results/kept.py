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


class _Entry:
    """A factorisation and its bytes. A use may add to it, so only what cannot change is measured once."""

    def __init__(self, conditional: Conditional) -> None:
        self.conditional, self.size, self._seen = conditional, 0, set[int]()

    def measure(self) -> None:
        waiting = list(vars(self.conditional).values())
        while waiting:
            if isinstance(value := waiting.pop(), Tensor) and value._base is not None:
                value = value._base
            if isinstance(value, list | Conditioned):
                waiting += value if isinstance(value, list) else vars(value).values()
            elif id(value) not in self._seen:
                self._seen.add(id(value))
                if isinstance(value, Tensor):
                    self.size += value.nbytes
                elif isinstance(value, tuple):
                    waiting += value
                elif dataclasses.is_dataclass(value):
                    waiting += vars(value).values()


_kept: dict[tuple[int, int], _Entry] = {}  # by ensemble and part, least recently used first
_watched: set[int] = set()
_lock = threading.RLock()  # an ensemble may be collected in the middle of an update


def conditionals(ensemble: Ensemble, queries: int) -> Iterator[tuple[Components, Conditional]]:
    """Each part given its observations, by the solver that suits so many `queries`, whatever came before."""
    if id(ensemble) not in _watched:
        _watched.add(id(ensemble))
        weakref.finalize(ensemble, _forget, id(ensemble))
    for index, part in enumerate(ensemble.parts()):
        key = id(ensemble), index
        if (entry := _kept.get(key)) is None or not entry.conditional.suits(ensemble.solver, queries):
            with torch.inference_mode(False), torch.no_grad():
                rows = part.rows(ensemble.signals)
                entry = _Entry(Conditional(part.process, rows, ensemble.solver, queries))
        yield part, entry.conditional
        _keep(key, entry)


def _keep(key: tuple[int, int], entry: _Entry) -> None:
    """Other ensembles make room. One that is too large by itself keeps its first parts."""
    with _lock:
        entry.measure()
        _kept.pop(key, None)
        sizes = {other: each.size for other, each in _kept.copy().items()}
        if entry.size + sum(taken for other, taken in sizes.items() if other[0] == key[0]) > _MOST_BYTES:
            return
        excess = entry.size + sum(sizes.values()) - _MOST_BYTES
        for other, taken in sizes.items():
            if excess > 0 and other[0] != key[0]:
                _kept.pop(other, None)
                excess -= taken
        _kept[key] = entry


def _forget(ensemble: int) -> None:
    with _lock:
        _watched.discard(ensemble)
        for key in [key for key in _kept.copy() if key[0] == ensemble]:
            _kept.pop(key, None)
