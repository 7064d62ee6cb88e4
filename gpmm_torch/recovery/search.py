"""Which sensors, kernels and ingredients are tried, and in what order."""

from __future__ import annotations

import torch
from torch import Tensor

from ..transfers import computed
from .candidates import Catalogue, Stage
from .explorer import Explorer
from .finishing import finished
from .groups import largest, ranks
from .ingredients import HEIGHTS, Season
from .modes import Modes, best_modes
from .objective import Cases
from .sensors import Sensors
from .signals import Signals
from .spectral import proposals

_KERNEL = ("main", "detail")  # the parameters whose values mean little to another shape of kernel


def search(signals: Signals, sensors: Sensors | None, catalogue: Catalogue, solver: str) -> list[Modes]:
    """Scout for the weights, settle the stages, fit every base, add extras, and finish on the whole."""
    stretches = signals.stretches()
    explorer = Explorer(stretches, sensors, solver)
    scouts = _scout(explorer, catalogue, signals)
    plain = explorer.best
    for stage in catalogue.stages:
        _decide(explorer, stage)
    _spread(explorer, scouts)
    _rebase(explorer, catalogue, explorer.best.isfinite(), 5)
    _extend(explorer, catalogue)
    _doubt(explorer)
    if (
        sensors is not None and sensors.is_form
    ):  # every width counts, and needs the best prior to be judged by
        _reconsider(explorer, scouts, explorer.best.isfinite(), len(sensors.names))
    else:
        _reconsider(explorer, scouts, explorer.best > plain + 10, 2)
    if stretches is signals:
        return explorer.found
    return finished(Explorer(signals, sensors, solver), explorer.found, catalogue)


def _scout(explorer: Explorer, catalogue: Catalogue, whole: Signals) -> Modes:
    """Fit one kernel under the standing hypotheses, and then from the proposals of a global search."""
    objective, sensors = explorer.objective(catalogue.bases[0]), explorer.sensors
    everyone = torch.arange(len(explorer.signals))
    standing = everyone.new_zeros(1) if sensors is None else sensors.standing
    sensor = explorer.best.new_zeros(len(everyone), objective.size - len(objective.names))
    z = computed(
        explorer.device, objective.start, Cases(everyone, standing[0].expand(len(everyone))), {}, sensor
    )
    signal, hypothesis = _pairs(everyone, standing)
    modes = explorer.fit(objective, Cases(signal, hypothesis), z[signal])
    if sensors is not None and len(sensors.starts) and len(modes):
        starts = explorer.through(modes, *proposals(whole.on_host, sensors, explorer.device))
        modes = modes.joined(explorer.reached(starts.best(5))).distinct()
        # Weights that were found freely may be explained more cheaply by a narrower hypothesis.
        free = modes[modes.hypothesis == 0].best(1)
        row, hypothesis = _pairs(torch.arange(len(free)), torch.arange(1, len(sensors.names)))
        sensor = sensors.nearest(hypothesis, sensors.weights(free.hypothesis, free.sensor)[row])
        starts = explorer.through(modes, free.signal[row], hypothesis, sensor)
        modes = modes.joined(explorer.reached(starts.best(3))).distinct()
    explorer.found.append(modes)
    return modes


def _decide(explorer: Explorer, stage: Stage) -> None:
    """Try each option on the best mode."""
    leaders = explorer.leaders(1) if stage.source is None else _sources(explorer, stage.source)
    if stage.required:
        explorer.restrict(explorer.having(*map(type, stage.options)))
    explorer.try_each(stage.options, leaders)


def _sources(explorer: Explorer, kind: type) -> list[Modes]:
    return [
        modes if HEIGHTS in modes.cases.state else modes[modes.evidence >= explorer.best[modes.signal]]
        for modes in best_modes(explorer.having(kind), 1)
    ]


def _spread(explorer: Explorer, scouts: Modes) -> None:
    """Give what has won to the next best kinds of window too, with its heights and scales as they are."""
    for leaders in explorer.leaders(1) if explorer.sensors is not None else ():
        if leaders.objective is not scouts.objective:
            best = largest(scouts.evidence, scouts.signal, len(explorer.best))[scouts.signal]
            is_near = scouts.evidence > best - explorer.policy.contending
            others = scouts[explorer.has(leaders)[scouts.signal] & is_near].best(5)
            others = others[~torch.isin(others.sensor_groups, leaders.sensor_groups)]
            starts = explorer.through(leaders, others.signal, others.hypothesis, others.sensor)
            explorer.keep(explorer.reached(starts.best(4), held=True))


def _rebase(explorer: Explorer, catalogue: Catalogue, wanted: Tensor, count: int) -> None:
    """Fit the other bases with what the best candidate has beside its own, from its `count` best modes."""
    sensors = explorer.sensors
    for modes in explorer.leaders(count):
        rows, candidate = wanted[modes.signal], modes.objective.candidate
        if sensors is not None and not sensors.is_form:  # of the kinds of window, only the contenders
            is_near = modes.evidence > explorer.best[modes.signal] - explorer.policy.contending
            rows &= (is_near & (ranks(modes.evidence, modes.signal) < 3)) | sensors.are_sharp(
                modes.hypothesis
            )
        own = max((base for base in catalogue.bases if candidate[: len(base)] == base), key=len)
        for base in catalogue.worth_fitting(candidate):
            if base != own:
                explorer.branch(base + candidate[len(own) :], modes[rows], _KERNEL)


def _extend(explorer: Explorer, catalogue: Catalogue) -> None:
    """Try each extra on the best mode, and with one that gains, the other bases too. Repeat."""
    rising = explorer.best.isfinite()
    for _ in catalogue.extras:
        before = explorer.best
        explorer.try_each(catalogue.extras, [modes[rising[modes.signal]] for modes in explorer.leaders(1)])
        rising = explorer.best > before + explorer.policy.worthwhile
        if not rising.any():
            break
        _rebase(explorer, catalogue, rising, 1)


def _doubt(explorer: Explorer) -> None:
    """A cycle that is given may be slight. If the windows hide it, weigh the best fits without it too."""
    for modes in best_modes(explorer.found, 2, explorer.policy.worthwhile):
        candidate = modes.objective.candidate
        hidden = [p for p in candidate if isinstance(p, Season) and p.cycle.given and 1 in p.cycle.hidden]
        if hidden:
            explorer.branch(tuple(part for part in candidate if part not in hidden), modes)


def _reconsider(explorer: Explorer, scouts: Modes, wanted: Tensor, keep: int) -> None:
    """Where a far better prior has been found, give the sensors that lost without it another chance."""
    if explorer.sensors is None:
        return
    for leaders in explorer.leaders(1):
        leaders = leaders[wanted[leaders.signal]]
        taken = torch.full_like(wanted, -1, dtype=torch.long).scatter(0, leaders.signal, leaders.hypothesis)
        signal, hypothesis = _pairs(leaders.signal, explorer.sensors.standing)
        sensor = torch.cat([scouts.sensor, scouts.z.new_zeros(len(signal), scouts.sensor.shape[-1])])
        signal, hypothesis = (
            torch.cat([scouts.signal, signal]),
            torch.cat([scouts.hypothesis, hypothesis]),
        )
        order = -torch.arange(len(signal)).to(sensor)
        first = ranks(order, signal * len(explorer.sensors.names) + hypothesis) == 0
        rows = first & (taken[signal] >= 0) & (taken[signal] != hypothesis)
        starts = explorer.through(leaders, signal[rows], hypothesis[rows], sensor[rows])
        # A false blur does harm, and the parameters that suit one always make "no blur" look hopeless.
        rows = (ranks(starts.evidence, starts.signal) < keep) | explorer.sensors.are_sharp(starts.hypothesis)
        if not explorer.sensors.is_form:  # those that contend under this prior already have not lost
            own = next(modes for modes in explorer.found if modes.objective is leaders.objective)
            is_near = own.evidence > explorer.best[own.signal] - explorer.policy.contending
            rows &= ~torch.isin(starts.sensor_groups, own.sensor_groups.masked_fill(~is_near, -1))
        explorer.keep(explorer.reached(starts[rows]))


def _pairs(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    return first.repeat_interleave(len(second)), second.repeat(len(first))
