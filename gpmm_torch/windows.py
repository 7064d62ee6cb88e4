"""Where each observation looks."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import numpy as np
import torch
from torch import Tensor

from .devices import moved, require_memory
from .errors import GPMMWarning, InputError, ShapeError
from .inputs import Clock
from .structure import Lags, Lattice, Sites, find_lags, find_lattice, find_sites, shared_offsets
from .time.align import lead_of
from .time.gaps import typical_gap

if TYPE_CHECKING:
    from jaxtyping import Float

Found = TypeVar("Found")

_ULPS = 4


class Windows:
    """Where each observation looks: the locations of the M measurements that each of N observations mixes.

    Most data need one of `Windows.sliding`, `Windows.periods` and `Windows.intervals`. Give the locations
    yourself where they follow no such rule. `len(windows)` is N, and `windows[rows]` is some of them.

    Times are counted in days, so a lengthscale is in days too. docs/time.md says how months, trading days
    and changes of the clocks are counted. Locations are held in float64 whatever the model's precision.
    Their structure is detected once, and is left unused when they require a gradient, so that every
    location gets its own.

    Args:
        locations: Numbers or times, of shape (..., N, M), or (..., N, M, D) for a field.
        dims: D, the dimensions of the space that the signal lives in.

    Example:
        >>> windows = gt.Windows([[0, 1, 2], [1, 2, 4]])
        >>> windows.count, windows.size, windows.dims, windows.batch_shape
        (2, 3, 1, torch.Size([]))
        >>> windows.centres.tolist()
        [[1.0], [2.5]]
        >>> windows[1:].to("cpu").locations.tolist()
        [[1.0, 2.0, 4.0]]
    """

    #: Where the anchors sit in sliding windows. None for other windows.
    align: str | None = None
    #: The times that the caller dated the observations by, on the clock. Only to pair them with a labelled y.
    labels: Tensor | None = None
    _host: Windows | None = None

    def __init__(self, locations: Any, dims: int = 1) -> None:
        clock = Clock.of(locations)
        points = clock.numbers(locations, "locations")
        if dims < 1 or points.dim() < 2 + (dims > 1) or (dims > 1 and points.shape[-1] != dims):
            wanted = "(..., N, M)" if dims == 1 else f"(..., N, M, {dims})"
            raise ShapeError(
                f"locations has shape {tuple(points.shape)}, but dims={dims} needs {wanted}: one row of M "
                "locations for each observation. For windows around times x, use Windows.sliding(x, size)."
            )
        self._set(points.unsqueeze(-1) if dims == 1 else points, None, clock)

    @classmethod
    def sliding(cls, x: Any, size: int, spacing: Any = None, align: str | float = "center") -> Windows:
        """A window of the same shape at every x: for rolling means, blurs and slow sensors.

        Measurements run from earliest to latest, and so do weights. The last weight of a trailing mean is
        that of x itself, and an impulse response is the weights reversed.

        Args:
            x: The number or time that each observation is dated by.
            size: How many measurements each mixes. 1 is a plain reading.
            spacing: The distance between them, such as 0.5 or "15min". By default the typical gap in x,
                which for dates may be a month or a trading day.
            align: Where x lies in its window: "start", "center" or "end". pandas' `rolling(size)` is "end",
                and with `center=True` "center-early". A number is how many steps come before x.

        Example:
            >>> gt.Windows.sliding([10, 11], 3, align="end").locations.tolist()
            [[8.0, 9.0, 10.0], [9.0, 10.0, 11.0]]
        """
        if not isinstance(size, int | np.integer) or size < 1:
            raise InputError(f"size is {size!r}, but must be a whole number of measurements, at least 1.")
        lead = lead_of(align, size)
        clock, spacing = _spaced_clock(x, spacing)
        anchors = torch.atleast_1d(clock.numbers(x, "x"))
        anchors = anchors[:, 0] if anchors.shape[1:] == (1,) else anchors  # a column, as GPyTorch takes x
        _require_observations(anchors)
        if spacing is not None:
            step = clock.length(spacing, "spacing")
        else:
            step = _median_gap(anchors) if size > 1 else 1.0
        offsets = step * (torch.arange(size, dtype=torch.float64) - lead)
        windows = cls._from(anchors[..., None, None], offsets[:, None].to(anchors.device), clock)
        side = "start" if lead <= 0 else "end" if lead >= size - 1 else "center"
        windows.align = align.partition("-")[0] if isinstance(align, str) else side
        return windows

    @classmethod
    def periods(
        cls,
        index: Any,
        step: Any = "1d",
        *,
        interval: Any = None,
        align: Literal["start", "center", "end"] | None = None,
        ends: Literal["included", "excluded"] | None = None,
    ) -> Windows:
        """Each entry of `index` is a calendar period, measured once a `step`, or with None throughout.

        Args:
            index: A PeriodIndex, dates of any kind, or whole years.
            step: Such as "1d", "month", "6h", or "B" for business days.
            interval: How long each period is. By default the index's `freq` says, or else its gaps;
                dates that keep no schedule each run until the next.
            align: Where a date lies in its period. By default it names the calendar period that holds it.
            ends: "excluded" if a date that ends a period is only its midnight, as a logger's is.

        Example:
            >>> months = pd.period_range("2024-01", periods=24, freq="M")
            >>> gt.Windows.periods(months, "1d")  # as long as the longest month
            Windows(N=24, M=31, dims=1)
        """
        from .time.periods import index_bounds, period_index

        for name, value, words in (("align", align, "start center end"), ("ends", ends, "included excluded")):
            if value is not None and value not in words.split():
                raise InputError(f"{name}={value!r} is unknown. Use one of {words.split()}.")
        _warn_of_values(index)
        _require_observations(Clock.of(index).numbers(index, "index"))
        index = period_index(index, Clock.of(index).index(index), step)
        clock = Clock.of(index)
        span, interval = (
            v if v is None else clock.span(v, n) for v, n in ((step, "step"), (interval, "interval"))
        )
        bounds = index_bounds(index, interval, align, ends, span)
        if span is not None and not span.weekmask and not bounds.lie_on(span):
            raise InputError(
                f"The periods are not whole steps of {span}. Give a shorter step, or step=None; "
                "result.observe then gives totals or means over any other periods."
            )
        windows = cls.intervals(*bounds, span)
        windows.labels = windows.clock.numbers(index, "index")
        return windows

    @classmethod
    def intervals(cls, start: Any, end: Any, step: Any = None, *, nodes: int = 20) -> Windows:
        """A window from each start to its end: for bins, bills and exposures.

        Args:
            start, end: Numbers or times. The end is left out.
            step: Measure at start, start + step, and so on. Without one the interval is continuous, and its
                weights are "mean" for the average or "sum" for the integral.
            nodes: How many points of Gauss-Legendre quadrature stand for a continuous interval.

        Example:
            >>> gt.Windows.intervals([0, 3], [3, 6], step=1).locations.tolist()
            [[0.0, 1.0, 2.0], [3.0, 4.0, 5.0]]
        """
        clock = Clock.of(start)
        if step is not None and clock.is_dated:
            from .time.spacing import calendar_for

            clock = replace(clock, calendar=calendar_for(clock.index(start), clock.span(step, "step")))
        first, last = (torch.atleast_1d(clock.numbers(v, n)) for v, n in ((start, "start"), (end, "end")))
        if first.shape != last.shape:
            shapes = f"start has shape {tuple(first.shape)} but end has {tuple(last.shape)}"
            raise ShapeError(f"{shapes}. Give one start and one end for each observation.")
        _require_observations(first)
        first, last = first.double()[..., None], last.double()[..., None]
        widths = last - first
        if (widths <= 0).any():
            index = (widths[..., 0] <= 0).nonzero()[0].tolist()
            closed = ", or holds no open day" if clock.calendar and clock.calendar.weekmask else ""
            raise InputError(
                f"The interval at index {index} does not end after it starts{closed}. Ends are exclusive."
            )
        if step is None:
            if nodes < 1:
                raise InputError(f"nodes is {nodes}, but must be at least 1.")
            roots, masses = (
                torch.from_numpy(a).to(first.device) for a in np.polynomial.legendre.leggauss(nodes)
            )
            points = first + widths * (roots + 1) / 2
            return cls._from(points[..., None], None, clock, widths * masses / 2, True)._labelled(first)
        length = clock.length(step, "step")
        slack = _rounding(torch.stack([first, last])) / length + 1e-9
        counts = (widths.detach() / length - slack).ceil().clamp_min(1)
        size = int(counts.max())
        require_memory(
            32 * size * counts.numel(), first.device, "Listing the measurements", "Use a larger step."
        )
        ranks = torch.arange(size, dtype=torch.float64, device=first.device)
        points = first + length * torch.minimum(ranks, counts - 1)
        return cls._from(points[..., None], None, clock, (ranks < counts).double())._labelled(first)

    @classmethod
    def ragged(cls, locations: Sequence[Any]) -> Windows:
        """Windows of different sizes: one array of locations, (M_i,) or (M_i, D), for each observation.

        Example:
            >>> gt.Windows.ragged([[0, 1, 2], [5], [7, 9]])
            Windows(N=3, M=3, dims=1)
        """
        if len(locations) == 0:
            _require_observations(torch.empty(0))
        for index, row in enumerate(locations):
            if len(row) == 0:
                raise InputError(f"Window {index} has no locations. Remove it together with its observation.")
        clock = Clock.of(locations[0])
        rows = [clock.numbers(row, f"window {index}") for index, row in enumerate(locations)]
        rows = [row.reshape(len(row), -1) for row in rows]
        if len({row.shape[1] for row in rows}) > 1:
            raise ShapeError("The windows differ in their number of dimensions. Give each as (M_i, D).")
        counts = torch.tensor([len(row) for row in rows], device="cpu")[:, None]
        ranks = torch.arange(int(counts.max()), device="cpu")
        # Padding repeats a window's last location, with no weight, so it never widens the window.
        places = counts.cumsum(0) - counts + torch.minimum(ranks, counts - 1)
        points = torch.cat(rows)[places.to(rows[0].device)]
        return cls._from(points, None, clock, (ranks < counts).double().to(points.device))

    @classmethod
    def _from(
        cls,
        base: Tensor,
        offsets: Tensor | None,
        clock: Clock,
        measure: Tensor | None = None,
        continuous: bool = False,
    ) -> Windows:
        windows = cls.__new__(cls)
        windows._set(base, offsets, clock)
        windows.measure, windows.continuous = measure, continuous
        return windows

    def _labelled(self, starts: Tensor) -> Windows:
        self.labels = starts.detach().squeeze(-1).cpu()
        return self

    def _set(self, base: Tensor, offsets: Tensor | None, clock: Clock) -> None:
        _require_observations(base)
        extent = base.detach().abs().max().double().cpu()
        width = (
            base.detach().std(-2, correction=0).max().cpu() if offsets is None else offsets.abs().max().cpu()
        )
        self.clock = clock
        #: How much of the signal each measurement stands for: zero for padding, a quadrature weight
        #: in a continuous interval. None where the constructor implies no particular weights.
        self.measure: Tensor | None = None
        self.continuous = False
        #: The float64 rounding error of a location. The fast paths move none by more.
        self.rounding = _rounding(extent + width)
        #: Measurements closer than this are at one location, and share their noise ε.
        coarse = min(_ULPS * torch.finfo(base.dtype).eps * float(extent), 1e-3 * float(width))
        self.resolution = max(self.rounding, 1e-10 * float(width), coarse)
        if not base.requires_grad:
            base = base.to(torch.float64, copy=True)
            if offsets is None and (found := shared_offsets(base.cpu(), self.rounding)) is not None:
                base, offsets = base[..., :1, :].contiguous(), found.to(base.device)
        self._base = base
        #: (M, D) offsets from `anchors`, when every window has the same.
        self.offsets = offsets
        self._found: dict[str, Any] = {}

    @property
    def count(self) -> int:
        """N, the number of observations."""
        return self._base.shape[-3]

    @property
    def size(self) -> int:
        """M, the number of measurements in the largest window."""
        return self._base.shape[-2] if self.offsets is None else len(self.offsets)

    @property
    def dims(self) -> int:
        """D, the dimensions of a location."""
        return self._base.shape[-1]

    @property
    def batch_shape(self) -> torch.Size:
        """The leading shape of the locations, where each signal has its own. Otherwise empty."""
        return self._base.shape[:-3]

    @property
    def device(self) -> torch.device:
        return self._base.device

    @property
    def requires_grad(self) -> bool:
        return self._base.requires_grad

    @property
    def points(self) -> Float[Tensor, "*batch N M D"]:
        return self._base.double() if self.offsets is None else self._base.double() + self.offsets

    @property
    def locations(self) -> Tensor:
        """The locations, in the shape that the constructor takes. Times are days after the first."""
        return self.clock.elapsed(self.points).squeeze(-1)

    @property
    def anchors(self) -> Float[Tensor, "*batch N D"]:
        """The point of each window that `offsets` are measured from."""
        return self._base[..., 0, :].double()

    @property
    def centres(self) -> Float[Tensor, "*batch N D"]:
        """Midway between each window's extreme locations, counted as `locations` are."""
        return self.clock.elapsed(self.middles)

    @property
    def middles(self) -> Float[Tensor, "*batch N D"]:
        """The centres on the clock, as `points` are."""
        if self.offsets is None:
            return (self.points.amin(-2) + self.points.amax(-2)) / 2
        return self.anchors + (self.offsets.amin(0) + self.offsets.amax(0)) / 2

    @property
    def positions(self) -> Float[Tensor, "*batch N D"]:
        """Where each observation is dated: the x given to `sliding`, and otherwise the centre."""
        return self.middles if self.align is None else self.anchors

    @property
    def lags(self) -> Lags | None:
        """The distinct differences between shared offsets."""
        return None if self.offsets is None else self.structure("lags", _lags_of)

    @property
    def lattice(self) -> Lattice | None:
        """The lattice that the anchors lie on, for one-dimensional windows with shared offsets."""
        if self.offsets is None or self.dims > 1 or self.batch_shape or self.requires_grad:
            return None
        return self.structure("lattice", lambda host: find_lattice(host.anchors[:, 0], host.rounding))

    @property
    def sites(self) -> Sites | None:
        """The distinct locations, indexed by the (N, M) measurement."""
        if "sites" not in self._found and (self.batch_shape or self.requires_grad):
            return None
        return self.structure("sites", lambda host: find_sites(host.points, host.rounding))

    @property
    def on_host(self) -> Windows:
        """On the CPU, where structure is found. Windows that came from there need not be read back."""
        if self.device.type == "cpu":
            return self
        with torch.inference_mode(False), torch.no_grad():
            host = self._on("cpu") if self._host is None else self._host
        self._host = None if self.requires_grad else host  # an optimiser may move them
        return host

    def structure(self, name: str, find: Callable[[Windows], Found]) -> Found:
        """`once`, for what `find` makes of these windows on the host. It is found once for both."""

        def found() -> Found:
            host = self.on_host
            return host.once(name, lambda: find(host))

        return self.once(name, found)

    def once(self, name: str, find: Callable[[], Found]) -> Found:
        """A named tuple of structure, found on the first call and kept on the device of the windows."""
        if name not in self._found:
            with torch.inference_mode(False):  # kept for later calls, which may record gradients
                self._found[name] = _moved(find(), self.device)
        return self._found[name]

    def query(self, x: Any) -> Float[Tensor, "*batch P D"]:
        """Points in the caller's terms, (..., P) or (..., P, D), as float64 beside these windows."""
        points = torch.atleast_1d(self.clock.numbers(x, "x")).to(self.device, torch.float64)
        if self.dims == 1:
            is_column = points.dim() > 1 and points.shape[-1] == 1
            return points if is_column else points.unsqueeze(-1)
        if points.shape[-1] != self.dims:
            raise ShapeError(
                f"x has shape {tuple(points.shape)}, but the windows need (..., P, {self.dims})."
            )
        return torch.atleast_2d(points)

    def beside(self, other: Windows) -> Windows:
        """`other` on the device and the clock of these windows."""
        if other.dims != self.dims:
            raise ShapeError(f"The new windows have dims={other.dims}, but the model's have {self.dims}.")
        if self.clock.calendar is None and other.clock.calendar is None:
            shift = self.clock.days_to(other.clock)
            return (other.rescaled(-shift, 1.0) if shift else other).to(self.device)
        return (other if other.clock == self.clock else other._counted_on(self.clock)).to(self.device)

    def _counted_on(self, clock: Clock) -> Windows:
        """These windows on a clock of another calendar. A measurement on a closed day has no weight."""
        ours, theirs = self.clock.calendar, clock.calendar
        if ours and theirs and replace(ours, anchor="") == replace(theirs, anchor="") and self.align:
            windows = self._from(clock.beside(self.clock, self._base), self.offsets, clock)
            windows.align = self.align
            return windows
        points, measure = clock.beside(self.clock, self.points), self.measure
        if not (counted := clock.is_open(self.clock, self.points[..., 0])).all():
            if not counted.any(-1).all():
                raise InputError(
                    "A window lies wholly on days that are closed on the signal's calendar. Leave it out, "
                    "or give spacing='1d' so that every day counts."
                )
            measure = counted.double() if measure is None else measure * counted
        return self._from(points, None, clock, measure, self.continuous)

    def to(self, device: torch.device | str) -> Windows:
        """These windows on another device."""
        host = self if self.device.type == "cpu" else self._host
        if host is None or self.requires_grad:
            return self._on(device)
        if torch.device(device).type == "cpu":
            return host._on(device)
        other = self._on(device)
        other._host = host
        return other

    def _on(self, device: torch.device | str) -> Windows:
        other = self._changed(moved(self._base, device))
        other.offsets, other.measure = (
            t if t is None else moved(t, device) for t in (self.offsets, self.measure)
        )
        other._found = {name: _moved(found, other.device) for name, found in self._found.items()}
        return other

    def detach(self) -> Windows:
        """These windows as constants, so that their structure can be used."""
        if not self.requires_grad:
            return self
        measure = None if self.measure is None else self.measure.detach()
        windows = self._from(self._base.detach(), self.offsets, self.clock, measure, self.continuous)
        windows.align = self.align
        return windows

    def rescaled(self, origin: Tensor | float, unit: float) -> Windows:
        """These windows at (x - origin) / unit, as plain numbers. Their measure stays as it is."""
        scaled = self._changed((self._base.double() - origin) / unit)
        scaled.offsets = None if self.offsets is None else self.offsets / unit
        scaled.rounding, scaled.resolution = 2 * self.rounding / unit, 2 * self.resolution / unit
        scaled.clock = Clock()
        return scaled

    def map(self, function: Callable[[Tensor], Tensor]) -> Windows:
        """With a stand-in of equal values, such as a detached copy, for the tensor of locations."""
        other = copy.copy(self)
        other._base, other._host = function(self._base), None
        return other

    def select(self, index: Tensor | slice) -> Windows:
        """Some entries of the first batch dimension."""
        part = self._changed(self._base[index])
        part.measure = None if self.measure is None else self.measure[index]
        part.labels = None
        part._found = {name: found for name, found in self._found.items() if name == "lags"}
        return part

    def __getitem__(self, rows: slice | Tensor) -> Windows:
        """Some of the observations."""
        part = self._changed(self._base[..., rows, :, :])
        part.measure = None if self.measure is None else self.measure[..., rows, :]
        if self.labels is not None:
            part.labels = self.labels[..., rows.cpu() if isinstance(rows, Tensor) else rows]
        part._found = {name: found for name, found in self._found.items() if name == "lags"}
        return part

    def trimmed(self) -> Windows:
        """Without the padding at the end that none of these windows needs."""
        if self.measure is None or self.offsets is not None:
            return self
        size = int((self.measure != 0).flatten(0, -2).any(0).nonzero().max()) + 1
        part = self._changed(self._base[..., :size, :].clone())
        part.measure = self.measure[..., :size].clone()
        return part

    def __getstate__(self) -> dict[str, Any]:
        """Structure is found again when it is needed, so a pickle does not depend on how it is kept."""
        nothing = {name: None for name, found in self._found.items() if found is None}
        return self.__dict__ | {"_found": nothing, "_host": None}

    def __copy__(self) -> Windows:
        """Unlike a pickle, with the structure that has been found."""
        other = object.__new__(type(self))
        other.__dict__.update(self.__dict__)
        return other

    def _changed(self, base: Tensor) -> Windows:
        other = copy.copy(self)
        other._base, other._found, other._host = base, {}, None
        return other

    def __len__(self) -> int:
        return self.count

    def __repr__(self) -> str:
        batch = f", batch_shape={tuple(self.batch_shape)}" if self.batch_shape else ""
        return f"Windows(N={self.count}, M={self.size}, dims={self.dims}{batch})"


def as_windows(windows: Any) -> Windows:
    """A plain (..., N, M) array stands wherever `Windows` does."""
    return windows if isinstance(windows, Windows) else Windows(windows)


def unexamined(points: Float[Tensor, "*batch N M D"]) -> Windows:
    """Windows on trusted points, for one use. Nothing is checked or detected, so nothing is read back."""
    windows = Windows.__new__(Windows)
    windows._base, windows._found = points, {"sites": None}
    windows.offsets, windows.measure, windows.continuous = None, None, False
    windows.clock, windows.rounding, windows.resolution = Clock(), 0.0, 0.0
    return windows


def _lags_of(windows: Windows) -> Lags:
    assert windows.offsets is not None
    return find_lags(windows.offsets, windows.rounding)


def _moved(found: Any, device: torch.device) -> Any:
    if found is None:
        return None
    return type(found)(*(moved(field, device) if isinstance(field, Tensor) else field for field in found))


def _rounding(values: Tensor) -> float:
    return _ULPS * torch.finfo(torch.float64).eps * float(values.detach().abs().max())


def _require_observations(values: Tensor) -> None:
    if values.numel() == 0:
        raise InputError("There are no observations: the locations are empty. Give at least one window.")


def _spaced_clock(x: Any, spacing: Any) -> tuple[Clock, Any]:
    """The clock on which windows at x are even, and their spacing if it is given or the calendar's."""
    _warn_of_values(x)
    clock = Clock.of(x)
    if not clock.is_dated or (times := clock.index(x)).hasnans:
        return clock, spacing
    from .time.spacing import calendar_for, spacing_of

    span = spacing_of(
        times, spacing if spacing is None else clock.span(spacing, "spacing"), getattr(x, "freq", None)
    )
    if (calendar := calendar_for(times, span)) is None:
        return clock, spacing
    return replace(clock, calendar=calendar), span


def _warn_of_values(x: Any) -> None:
    index = getattr(x, "index", None)
    if hasattr(index, "dtype") and Clock.of(index).is_dated and Clock.of(x).origin is None:
        message = "The Series' values were taken as the locations. For its dates, pass its .index."
        warnings.warn(message, GPMMWarning, stacklevel=4)


def _median_gap(x: Tensor) -> float:
    x = x.detach().cpu().double()
    if (gap := typical_gap(x.numpy(), _rounding(x))) is None:
        raise InputError("x has a single location, so it has no spacing to copy. Give spacing=.")
    # One gap carries the rounding error of two locations; a lattice's step averages it away.
    lattice = find_lattice(x.flatten(), _rounding(x))
    return gap if lattice is None else lattice.step * round(gap / lattice.step)
