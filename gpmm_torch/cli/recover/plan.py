"""From the files that are named to one problem: their sensors, on a common step, and the indicators."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from gpmm_torch.cli.recover.intervals import IntervalSensor, differenced
from gpmm_torch.cli.recover.sensor import Sensor, SensorOptions, spans_of
from gpmm_torch.cli.recover.sliding import SlidingSensor
from gpmm_torch.errors import InputError
from gpmm_torch.io.tables.options import ReadOptions
from gpmm_torch.io.tables.reader import load_table, load_times
from gpmm_torch.io.tables.source import listing
from gpmm_torch.io.tables.table import Table
from gpmm_torch.time.periods import period_start
from gpmm_torch.time.spans import Span
from gpmm_torch.time.stamps import are_years, as_years


@dataclass(frozen=True)
class Input:
    """A file of observations, and the flags that are its own."""

    file: str
    reading: ReadOptions
    sensing: SensorOptions
    all_columns: bool = False


@dataclass(frozen=True)
class Plan:
    sensors: list[Sensor]  # the first has the rows to write
    related: list[Table]  # the indicators' files
    indicators: pd.DataFrame | None
    several: bool  # series


def plan_for(inputs: Sequence[Input], indicators: Sequence[str]) -> Plan:
    tables = [load_table(each.file, each.reading) for each in inputs]
    several = [_are_several(table, each) for table, each in zip(tables, inputs, strict=True)]
    related = [_read_indicator(name, inputs[0].reading) for name in indicators]
    if len(tables) > 1:
        _require_alike(tables, several)
    finest = min(
        filter(None, (table.spacing() for table in related)), key=lambda span: span.size, default=None
    )
    sensors = []
    for table, each in zip(tables, inputs, strict=True):
        options = each.sensing
        if finest and options.window is None and options.weights_file is None:
            step = Span.parse(options.step or finest, "--step")
            options = replace(
                options, step=step, spacing=options.spacing or min(step, finest, key=lambda s: s.size)
            )
        sensors.append(sensor_for(table, options, each.reading))
    if len(sensors) > 1:
        sensors = _on_one_step(sensors, tables, inputs)
    first, frame = sensors[0], _joined(related, sensors[0]) if related else None
    past = isinstance(first, IntervalSensor)  # whose ends are excluded
    ends = [sensor.reach(past=past) for sensor in sensors[1:]]
    if frame is not None and finest:  # The signal is known for as long as they run.
        last = frame.dropna().index[-1:]
        ends.append(finest.after(last) if past else last)
    if ends := [times for times in ends if len(times)]:
        first.plan_output(ends[0].append(ends[1:]))
    return Plan(sensors, related, frame, several[0])


def split_indicator(name: str) -> tuple[str, str | None]:
    """FILE, or FILE:COLUMN."""
    file, _, column = name.rpartition(":")
    return (file, column) if Path(file).is_file() and not Path(name).exists() else (name, None)


def sensor_for(table: Table, options: SensorOptions, reading: ReadOptions | None = None) -> Sensor:
    holidays = None
    if options.holidays:
        times, source = load_times(
            options.holidays, ReadOptions(dayfirst=reading.dayfirst if reading else None)
        )
        if times.index.dtype.kind != "M":
            raise source.error("--holidays takes a list of dates, and this holds none.")
        holidays = times.index
    table, spans = spans_of(table, options, holidays)
    if options.window is not None or options.weights_file is not None:
        return SlidingSensor(table, options, spans)
    if options.cumulative:
        return IntervalSensor(differenced(table, options.ends), replace(options, weights="sum"), spans)
    if options.interval is not None or table.end is not None or options.neighbours:
        return IntervalSensor(table, options, spans)
    raise InputError(
        f"Say what each row of {table.source.name} observes: --window for a moving average, --interval for a "
        "mean or total over a week, month or other span, --start or --end, --cumulative, or --weights-file."
    )


def _on_one_step(sensors: list[Sensor], tables: list[Table], inputs: Sequence[Input]) -> list[Sensor]:
    """A total is a sum of steps, so that the sensors see one signal only if their steps are the same."""
    for sensor in sensors:
        _require_same_kind(sensor.table.time, sensor.table, sensors[0].table)
    if sensors[0].step is None and any(isinstance(sensor, IntervalSensor) for sensor in sensors):
        raise InputError(
            "Several files with intervals need --step, which says what a value of the signal is."
        )
    if not (steps := [sensor.cell for sensor in sensors if sensor.cell]):
        return sensors
    finest, same = min(steps, key=lambda span: span.size), []
    for sensor, table, each in zip(sensors, tables, inputs, strict=True):
        differs = sensor.cell is None or sensor.cell.size != finest.size
        if differs and isinstance(sensor, IntervalSensor) and each.sensing.spacing is None:
            sensor = sensor_for(table, replace(sensor.options, spacing=finest), each.reading)
        elif differs and sensor.regrouping == "sum":
            raise table.source.error(
                f"it sums steps of {sensor.cell}, and another file of {finest}. Give both one --spacing."
            )
        same.append(sensor)
    return same


def _require_alike(tables: list[Table], several: list[bool]) -> None:
    for table, many in zip(tables, several, strict=True):
        if table.series is not None:
            raise table.source.error(
                "with several files, each series needs a column of its own. Reshape it so."
            )
        if many != several[0] or (many and set(table.values) != set(tables[0].values)):
            raise table.source.error(
                f"its series are not those of {tables[0].source.name}. Give each the same columns."
            )


def _require_same_kind(times: pd.Index, table: Table, first: Table) -> None:
    kinds = {
        (each.dtype.kind.replace("i", "f"), getattr(each, "tz", None) is None) for each in (times, first.time)
    }
    if len(kinds) > 1:
        raise table.source.error(
            f"its times are not of the kind that {first.source.name} has. Give both numbers or both dates, "
            "and a time zone to both or neither."
        )


def _are_several(table: Table, given: Input) -> bool:
    names = list(table.values.columns)
    if len(names) > 1:
        if table.series is not None or table.errors is not None:
            raise table.source.error(
                f"--series and --error go with one column. Give --value one of {listing(names)}."
            )
        if not given.all_columns and given.reading.value is None:
            raise table.source.error(
                f"{listing(names)} may each be the values. Give --value or --all-columns."
            )
    return len(names) > 1 or given.all_columns or table.series is not None


def _read_indicator(name: str, like: ReadOptions) -> Table:
    file, column = split_indicator(name)
    shared = {
        key: getattr(like, key) for key in ("dayfirst", "timezone", "year_start", "year_end", "missing")
    }
    table = load_table(file, ReadOptions(value=column, **shared))
    if table.series is not None or table.time.has_duplicates:
        raise table.source.error(
            "an indicator has one row for each time. Give each series a column of its own."
        )
    return table


def _joined(related: list[Table], sensor: Sensor) -> pd.DataFrame:
    """The indicators side by side, each period dated as the signal's steps are: by its start."""
    frames, own = [], sensor.table.time
    for table in related:
        times, spacing = table.time, table.spacing()
        times = as_years(times) if own.dtype.kind == "M" and are_years(times) else times
        _require_same_kind(times, table, sensor.table)
        if (
            isinstance(sensor, IntervalSensor)
            and spacing
            and spacing.unit == "month"
            and (times.day > 1).any()
        ):
            at_ends = (times.days_in_month - times.day).max() < times.day.min()
            months = period_start(times, Span(1, "month"))
            times = (
                Span(1, "month").after(months, 1 - spacing.count) if at_ends else period_start(times, spacing)
            )
        frames.append(table.values.set_axis(times))
    return pd.concat(frames, axis=1, sort=True)
