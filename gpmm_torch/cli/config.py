"""`--config`: flags kept in a file. They are put before the typed ones, and parsed like them."""

import argparse
import difflib
import json
import tomllib
from pathlib import Path

from gpmm_torch.cli.arguments import Parser
from gpmm_torch.errors import ConfigError

_MOST_BYTES = 1 << 20


def with_config(parser: argparse.ArgumentParser, words: list[str]) -> list[str]:
    """The command's words, with those that its configuration file stands for."""
    actions = parser._option_string_actions
    finder = Parser(prog=parser.prog, add_help=False)
    finder.add_argument("--config", type=Path)
    if "--config" not in actions or (path := finder.parse_known_args(words)[0].config) is None:
        return words
    own = words[: words.index("--also")] if "--also" in words else words  # The file is the first table's.
    typed = {actions[flag].dest for word in own if (flag := word.partition("=")[0]) in actions}
    extra = []
    for key, value in _load(path).items():
        flag = "--" + key.replace("_", "-")
        if flag not in actions or flag in ("--config", "--help", "--also"):
            close = difflib.get_close_matches(flag, actions, 1)
            hint = f"Did you mean {close[0].lstrip('-')}?" if close else f"See `{parser.prog} --help`."
            raise ConfigError(f"{path}: {key!r} is not a setting. {hint}")
        if actions[flag].dest not in typed:
            extra += _as_words(flag, value, actions, f"{path}: {key}")
    return extra + words


def _load(path: Path) -> dict[str, object]:
    with path.open("rb") as file:
        data = file.read(_MOST_BYTES + 1)
    if len(data) > _MOST_BYTES:
        raise ConfigError(f"{path} is over a megabyte, too large for a file of settings.")
    try:
        text = data.decode(json.detect_encoding(data))
        return json.loads(text) if text.lstrip().startswith("{") else tomllib.loads(text)
    except ValueError as error:
        raise ConfigError(f"{path} is not TOML or JSON: {error}. Write lines such as window = 7") from None


def _as_words(flag: str, value: object, actions: dict[str, argparse.Action], place: str) -> list[str]:
    action = actions[flag]
    if isinstance(value, bool) and action.nargs in (0, "?"):
        opposite = [other for other in actions if other != flag and actions[other].dest == action.dest]
        if value:
            return [flag if action.nargs == 0 else f"{flag}={action.const}"]
        return [other for other in opposite if other.startswith("--")][:1]
    if action.nargs == 0:
        raise ConfigError(f"{place} is true or false, not {value!r}.")
    items = value if isinstance(value, list) and isinstance(action, argparse._AppendAction) else [value]
    for item in items:
        if type(item) not in (str, int, float):
            raise ConfigError(f"{place} is a word or a number, not {item!r}.")
        try:
            converted = action.type(str(item)) if callable(action.type) else str(item)
        except (argparse.ArgumentTypeError, ValueError) as error:
            raise ConfigError(f"{place}: {error}.") from None
        if action.choices and converted not in action.choices:
            raise ConfigError(f"{place} is one of {', '.join(map(str, action.choices))}, not {item!r}.")
    return [f"{flag}={item}" for item in items]
