"""From a TOML file to dataclasses, whose fields say which keys there are and what each may hold."""

import contextlib
import dataclasses
import difflib
import math
import tomllib
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin

from gpmm_torch.errors import ConfigError

_MAY_BE_ZERO = {"noise", "measurement_noise", "noise_stddev", "header_row"}
_ANY_SIGN = {"missing"}


@contextlib.contextmanager
def reading(path: Path) -> Iterator[dict[str, Any]]:
    """The file's tables. A `ConfigError` within the block is given the file's name."""
    try:
        yield tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise ConfigError(f"Cannot read {path}: {error.strerror}. Give a TOML file from configs/.") from error
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise ConfigError(f"{path} is not valid TOML: {error}.") from error
    except ConfigError as error:
        raise ConfigError(f"{path}: {error}") from None


def build(schema: Any, table: dict[str, Any], prefix: str = "") -> Any:
    fields = {field.name: field for field in dataclasses.fields(schema)}
    for key in table:
        if key not in fields:
            near = difflib.get_close_matches(key, fields, 1)
            remedy = f"Did you mean {near[0]}?" if near else f"Use one of {', '.join(fields)}."
            raise ConfigError(f"{prefix}{key} is an unknown key. {remedy}")
    for name, field in fields.items():
        if name not in table and field.default is field.default_factory is dataclasses.MISSING:
            raise ConfigError(f"{prefix}{name} is missing, and has no default.")
    return schema(**{key: _checked(fields[key].type, value, prefix + key) for key, value in table.items()})


def _checked(kind: Any, value: Any, name: str) -> Any:
    if dataclasses.is_dataclass(kind) and isinstance(value, dict):
        return build(kind, value, f"{name}.")
    good, wanted = _judged(kind, value, name)
    if not good:
        raise ConfigError(f"{name} is {value!r}, but must be {wanted}.")
    return value


def _judged(kind: Any, value: Any, name: str) -> tuple[bool, str]:
    """Whether the value is of this kind, and the kind in words."""
    origin, key = get_origin(kind), name.rpartition(".")[2]
    if dataclasses.is_dataclass(kind):
        return False, f"a table, [{name}]"
    if origin in (Union, UnionType):
        verdicts = [_judged(each, value, name) for each in get_args(kind) if each is not NoneType]
        return any(good for good, _ in verdicts), ", or ".join(wanted for _, wanted in verdicts)
    if origin is Literal:
        return value in get_args(kind), f"one of {', '.join(map(repr, get_args(kind)))}"
    if origin is Sequence:
        (item,) = get_args(kind)
        if item is float:
            return isinstance(value, list) and all(map(_is_number, value)), "a list of numbers"
        return isinstance(value, list) and all(_judged(item, v, name)[0] for v in value), "a list of those"
    if kind in (str, bool):
        return isinstance(value, kind), "text" if kind is str else "true or false"
    if kind is int:
        least = 0 if key in _MAY_BE_ZERO else 1
        return type(value) is int and value >= least, f"a whole number, at least {least}"
    if key in _ANY_SIGN:
        return _is_number(value), "a number"
    if key in _MAY_BE_ZERO:
        return _is_number(value) and value >= 0, "a number, zero or positive"
    return _is_number(value) and value > 0, "a positive number"


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and math.isfinite(value)
