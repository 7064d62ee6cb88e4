"""What a user may say about a file. Each option is also a flag of `gpmm`, with dashes for underscores."""

from collections.abc import Sequence
from dataclasses import dataclass

Column = str | int


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """Columns are given by name, or by number counting from 1. Whatever is left out is detected."""

    time: Column | Sequence[Column] | None = None
    value: Column | Sequence[Column] | None = None
    start: Column | None = None
    end: Column | None = None
    error: Column | None = None
    series: Column | None = None
    missing: str | float | Sequence[str | float] = ()
    dayfirst: bool | None = None
    date_format: str | None = None
    timezone: str | None = None
    year_start: str | int | None = None
    year_end: str | int | None = None
    frequency: str | None = (
        None  # the rows to keep if there are several kinds; the command passes its --interval
    )
    decimal: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    header_row: int | None = None
    sheet: str | int | None = None


def as_list(option: object) -> list[str]:
    if option is None:
        return []
    several = isinstance(option, Sequence) and not isinstance(option, str)
    return [str(item) for item in option] if several else [str(option)]  # type: ignore[attr-defined]
