"""Where a table came from: the place in it that a message points to, and what was noticed on the way."""

from dataclasses import dataclass, field

from gpmm_torch.errors import FileFormatError


@dataclass
class Source:
    """A file being read. Notes say what was understood; warnings say what the user should check."""

    name: str
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    sheet: str | None = None  # if it was chosen among several

    def place(self, row: int | None = None, column: str | None = None) -> str:
        parts = [self.name] if self.sheet is None else [self.name, f"sheet {quote(self.sheet)}"]
        if row is not None:
            parts.append(f"row {row}")
        if column is not None:
            parts.append(f"column {quote(column)}")
        return ", ".join(parts)

    def error(self, message: str, row: int | None = None, column: str | None = None) -> FileFormatError:
        other = "" if self.sheet is None else " If the data are on another sheet, give --sheet."
        return FileFormatError(f"{self.place(row, column)}: {message}{other}")

    def warn(self, message: str, row: int | None = None, column: str | None = None) -> None:
        if (warning := f"{self.place(row, column)}: {message}") not in self.warnings:
            self.warnings.append(warning)


def quote(text: object, longest: int = 40) -> str:
    """Text from a file, made short and safe to print on one line of a terminal."""
    text = str(text)
    return repr(text if len(text) <= longest else text[: longest - 1] + "…")


def listing(names: list[str], most: int = 6) -> str:
    shown = ", ".join(quote(name) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
