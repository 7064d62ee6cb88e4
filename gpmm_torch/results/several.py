"""What `recover` returns for several signals."""

from __future__ import annotations

import html
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from ..analysis.overview import plot_panels
from ..containers import Kind, caller_locations
from ..errors import InputError
from ..files import PathLike
from ..prediction import Prediction
from ..recovery.ensemble import Ensemble
from ..recovery.parts import Part, Verdict, listed
from ..storage import Saved, save
from ..windows import Windows
from .figures import signal_panel
from .predicting import Gathered, Predictor
from .single import Recovery, steps_of
from .tables import Query, prediction_table

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Member(Recovery):
    """One signal of a batch: all that `recover` gives for a single signal, and how it fared."""

    def __init__(
        self, windows: Windows, ensemble: Ensemble, kind: Kind, verdict: Verdict, sensor: Tensor | None
    ) -> None:
        super().__init__(windows, ensemble, kind)
        self.name, self.status, self.reason, self._sensor = kind.name, verdict.status, verdict.reason, sensor

    @property
    def weights(self) -> Any:
        """The posterior mean of the weights, from all the signals if they share them."""
        return super().weights if self._sensor is None else self._kind.array(self._sensor)

    def _saved(self) -> Saved:
        verdicts = ((0, Verdict(self.status, self.reason)),)
        return replace(super()._saved(), content="member", verdicts=verdicts, sensor=self._sensor)


class Unrecovered:
    """Stands for a signal of a batch that is empty or failed. It has a `name`, a `status` and a `reason`."""

    def __init__(self, name: Any, verdict: Verdict) -> None:
        self.name, self.status, self.reason = name, verdict.status, verdict.reason

    def summary(self) -> str:
        return f"Signal {self.name!r} was not recovered. {self.reason}"

    def _refuse(self, *arguments: Any, **options: Any) -> NoReturn:
        raise InputError(f"{self.summary()} Check result.status before using a signal.")

    predict = observe = to_frame = to_model = plot = save = _refuse
    weights = property(_refuse)

    def __repr__(self) -> str:
        return f"Unrecovered({self.name!r}, status={self.status!r})"


class BatchRecovery:
    """Several recovered signals, from `recover`. `result[i]`, or `result[name]`, is one, as a `Recovery`.

    Attributes:
        names: A DataFrame's columns or a dict's keys, and otherwise 0, 1, 2, ...
        metadata: A dict for anything of yours that JSON can hold. It is saved with the result.

    Example:
        >>> t = np.arange(20)
        >>> table = pd.DataFrame({"north": np.sin(t / 3), "south": np.cos(t / 2)}).round(2)
        >>> result = gt.recover(gt.Windows.sliding(t, 3), table, "mean", "matern52")
        >>> result.names, result.status, result.reasons
        (('north', 'south'), ('ok', 'ok'), ('', ''))
        >>> result.weights.shape, result["south"].predict().mean.shape
        ((2, 3), (20,))
    """

    def __init__(
        self,
        names: tuple[Any, ...],
        parts: tuple[Part, ...],
        verdicts: dict[int, Verdict],
        kind: Kind,
        windows: Windows | None,
        sensor: Tensor | None,
    ) -> None:
        #: A DataFrame's columns or a dict's keys, and otherwise 0, 1, 2, ...
        self.names = names
        self.metadata: dict[str, Any] = {}
        self._parts, self._verdicts, self._kind = parts, verdicts, kind
        self._windows, self._sensor = windows, sensor
        self._predictors = tuple(Predictor(part, len(names)) for part in parts)
        self._homes = {place: (part, index) for part in parts for index, place in enumerate(part.places)}

    @property
    def status(self) -> tuple[str, ...]:
        """For each signal: "ok", "unconverged" or "constant" if recovered, else "empty" or "failed"."""
        return tuple(self._verdict(place).status for place in range(len(self)))

    @property
    def reasons(self) -> tuple[str, ...]:
        """For each signal, why its status is not "ok"."""
        return tuple(self._verdict(place).reason for place in range(len(self)))

    @property
    def weights(self) -> Any:
        """(M,) if the signals share them. Otherwise a row for each, or a list if they differ in shape."""
        if self._sensor is not None:
            return self._kind.array(self._sensor)
        rows = {p: row for part in self._parts for p, row in zip(part.places, _weights(part), strict=True)}
        if len({row.shape for row in rows.values()}) > 1:
            return [self._kind.array(rows[p]) if p in rows else None for p in range(len(self))]
        missing = torch.full_like(next(iter(rows.values())), torch.nan)
        return self._kind.array(torch.stack([rows.get(place, missing) for place in range(len(self))]))

    def predict(self, x: Any = None) -> Prediction:
        """Every signal at the points x: (B, P), or for pandas a column each. An unrecovered one is NaN.

        Example:
            >>> list(result.predict([2.5, 3.5]).mean)
            ['north', 'south']
        """
        if x is None:
            if self._windows is None:
                raise InputError(
                    "The signals differ in their windows. Give x, or use to_frame() for each at its own."
                )
            x = caller_locations(self._windows, self._windows.positions)
        joint = Gathered(self._predictors, len(self), x)
        return Prediction(
            *joint.moments, joint, partial(self._kind.present, x, names=self.names), joint.quantile
        )

    def to_frame(self, x: Any = None, level: float = 0.95) -> pd.DataFrame:
        """A row for each signal and point: signal, x, mean, stddev, lower, upper and status.

        Without `x`, each signal is given at every step of its periods, or where it was observed.

        Example:
            >>> result.to_frame().shape
            (40, 7)
        """
        if x is not None:
            queries = [Query(self._predictors, range(len(self)), x)]
        elif self._windows is not None:
            queries = [Query(self._predictors, range(len(self)), _steps(self._windows))]
        else:
            queries = [Query((p,), p.part.places, _steps(p.part.windows)) for p in self._predictors]
        return prediction_table(queries, self.names, self.status, level)

    def overview(self) -> pd.DataFrame:
        """A row for each signal: its status, the reason, its observations, and the likeliest kernel.

        Example:
            >>> result.overview()["observations"].to_dict()
            {'north': 20, 'south': 20}
        """
        import pandas as pd

        counts, kernels = np.zeros(len(self), int), np.full(len(self), "", object)
        for part in self._parts:
            places = list(part.places)
            counts[places] = part.ensemble.signals.mask.sum(-1).flatten().tolist()
            kernels[places] = _likeliest_kernels(part)
        columns = {"status": self.status, "reason": self.reasons, "observations": counts, "kernel": kernels}
        return pd.DataFrame(columns, pd.Index(self.names, name="signal", tupleize_cols=False))

    def summary(self) -> str:
        """How the signals fared, and which kernels they took.

        Example:
            >>> print(result.summary())
            2 signals: 2 ok.
            ...
        """
        kernels = Counter(name for part in self._parts for name in _likeliest_kernels(part))
        lines = [f"{len(self):,} signals: {self._tally()}."]
        lines.append(f"Likeliest kernels: {', '.join(f'{k} ({n:,})' for k, n in kernels.most_common(4))}.")
        if self._sensor is not None:
            lines.append(f"Shared weights: {', '.join(f'{w:.3f}' for w in self._sensor.tolist())}.")
        return "\n".join(lines + listed(self._verdicts, self.names))

    def plot(self, path: PathLike | None = None, signals: Iterable[Any] | None = None) -> Figure:
        """A panel for each of `signals` that was recovered, by position or name; by default the first six.

        Example:
            >>> figure = result.plot("south.png", ["south"])
        """
        chosen = [self[key] for key in (sorted(self._homes)[:6] if signals is None else signals)]
        members = [member for member in chosen if isinstance(member, Member)]
        if not members or any(member._windows.dims > 1 for member in members):
            raise InputError("Panels are for one or more signals in one dimension. Use result[i].plot().")
        panels = (replace(signal_panel(m._saved().parts[0], m.predict), ylabel=str(m.name)) for m in members)
        return plot_panels(list(panels), path)

    def save(self, path: PathLike, metadata: dict[str, Any] | None = None) -> None:
        """Write everything to one file, for `gpmm_torch.load`. `metadata` is any JSON to keep with it.

        Example:
            >>> result.save("both.gpmm")
        """
        saved = Saved("batch", self._kind, self._windows, self._parts, self.names, (*self._verdicts.items(),))
        save(
            replace(saved, sensor=self._sensor, metadata=self.metadata if metadata is None else metadata),
            path,
        )

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, key: Any) -> Member | Unrecovered:
        """By position for a whole number, and otherwise by name."""
        if isinstance(key, Tensor) and key.dim() == 0:
            key = key.item()
        if isinstance(key, Integral):
            if not -len(self) <= int(key) < len(self):
                raise IndexError(f"There are {len(self)} signals, and a number such as {key} is a position.")
            place = int(key) % len(self)
        elif self.names.count(key) == 1:
            place = self.names.index(key)
        else:
            raise KeyError(f"{self.names.count(key)} signals are named {key!r}. Give one signal's position.")
        if place not in self._homes:
            return Unrecovered(self.names[place], self._verdict(place))
        (part, index), kind = self._homes[place], self._kind.named(self.names[place])
        return Member(part.windows, part.single(index), kind, self._verdict(place), self._sensor)

    def __iter__(self) -> Iterator[Member | Unrecovered]:
        return (self[place] for place in range(len(self)))

    def __repr__(self) -> str:
        return f"BatchRecovery({len(self):,} signals: {self._tally()})"

    def _repr_html_(self) -> str:
        return f"<strong>BatchRecovery</strong><pre>{html.escape(self.summary())}</pre>"

    def _verdict(self, place: int) -> Verdict:
        return self._verdicts.get(place, _OK)

    def _tally(self) -> str:
        return ", ".join(f"{count:,} {status}" for status, count in Counter(self.status).most_common())


_OK = Verdict()


def _steps(windows: Windows) -> Any:
    return caller_locations(windows, steps_of(windows))


def _weights(part: Part) -> Tensor:
    """A row for each signal."""
    return part.ensemble.mean_weights().repeat_interleave(part.ensemble.signals.y.shape[1], 0)


def _likeliest_kernels(part: Part) -> list[str]:
    labels, shares = zip(*part.ensemble.by_label().items(), strict=True)
    members = part.ensemble.signals.y.shape[1]
    return [labels[best] for best in torch.stack(shares).argmax(0).tolist() for _ in range(members)]
