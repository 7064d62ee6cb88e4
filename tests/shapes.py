"""Checks the package's jaxtyping annotations as its code runs.

The package imports jaxtyping only for type checkers, so that users need not have it. Its annotations are
therefore read from the source, and checked from a profiling hook, which changes none of its functions.
"""

import ast
import contextlib
import functools
import re
import sys
from pathlib import Path

import jaxtyping
import numpy as np
import torch

import gpmm_torch

_PACKAGE = str(Path(gpmm_torch.__file__).parent)
_NAMES = {**vars(jaxtyping), "Tensor": torch.Tensor, "np": np}
_SHAPED = re.compile(r"(?:Float|Int|Bool|Complex|Inexact|Shaped)\[[\w.]+, '[^']*'\](?: \| (?:None|float))*")


@contextlib.contextmanager
def checked():
    """Gives a dict from each function or record that was checked to its faults, if any."""
    found, arguments = {}, {}

    def hook(frame, event, value):
        code = frame.f_code
        if event not in ("call", "return") or not code.co_filename.startswith(_PACKAGE):
            return
        wanted = _annotations(code.co_filename).get(code.co_firstlineno) if code.co_name[0] != "<" else None
        if event == "call" and wanted:
            arguments[id(frame)] = {name: frame.f_locals[name] for name in wanted if name in frame.f_locals}
        elif event == "return":
            if wanted:
                given = arguments.pop(id(frame), {}) | ({} if value is None else {"return": value})
                _check(found, f"{Path(code.co_filename).name}: {code.co_qualname}", wanted, given)
            if fields := _fields(type(value)):
                _check(
                    found, type(value).__name__, fields, {name: getattr(value, name, None) for name in fields}
                )

    previous = sys.getprofile()
    sys.setprofile(hook)
    try:
        yield found
    finally:
        sys.setprofile(previous)


def _check(found, place, wanted, values):
    """Within one call or record, a named axis has one size."""
    faults = found.setdefault(place, {})
    with jaxtyping.jaxtyped("context"):
        for name, value in values.items():
            if name in wanted and value is not None and not _fits(value, wanted[name]):
                shapes = {key: tuple(each.shape) for key, each in values.items() if hasattr(each, "shape")}
                faults[name] = f"not {wanted[name]}: {getattr(value, 'dtype', type(value))}, among {shapes}"


def _fits(value, annotation):
    try:
        return any(isinstance(value, _evaluated(kind)) for kind in annotation.split(" | ") if kind != "None")
    except (SyntaxError, ValueError, jaxtyping.AnnotationError):  # The annotation itself is malformed.
        return False


@functools.cache
def _evaluated(annotation):
    """Throughout the package, `*batch` stands for leading axes that broadcast together."""
    return eval(annotation.replace("*batch", "*#batch"), _NAMES)


@functools.cache
def _annotations(path):
    """For the first line of each function, the shapes of its arguments and result."""
    found = {}
    for node in ast.walk(ast.parse(Path(path).read_text("utf-8"))):
        if isinstance(node, ast.FunctionDef) and not any(isinstance(n, ast.Yield) for n in ast.walk(node)):
            named = {each.arg: each.annotation for each in [*node.args.args, *node.args.kwonlyargs]}
            texts = {name: ast.unparse(a) for name, a in (named | {"return": node.returns}).items() if a}
            found[min(each.lineno for each in [node, *node.decorator_list])] = _shaped(texts)
    return found


@functools.cache
def _fields(kind):
    if not str(getattr(kind, "__module__", "")).startswith("gpmm_torch"):
        return {}
    annotations = vars(kind).get("__annotations__", {})
    return _shaped({name: str(getattr(a, "__forward_arg__", a)) for name, a in annotations.items()})


def _shaped(texts):
    return {name: text for name, text in texts.items() if _SHAPED.fullmatch(text)}
