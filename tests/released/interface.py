"""The public interface as plain values: the signatures, members and flags that programs may rely on."""

import argparse
import inspect
import runpy
from pathlib import Path
from unittest import mock

import gpmm_torch as gt

_LIBRARY_MADE = ["Posterior", "Prediction", "FitReport", "Recovery", "BatchRecovery", "ImageRecovery"]
_MEMBERS = {
    "Windows": "sliding intervals ragged count size dims batch_shape locations centres to"
    " __len__ __getitem__",
    "GPMM": "log_marginal_likelihood log_prior posterior predict noise measurement_noise batch_shape",
    "RecoveryLayer": "forward log_marginal_likelihood loss noise",
    "Posterior": "__call__ observe",
    "Prediction": "mean variance stddev interval sample covariance",
    "Recovery": "predict weights summary plot save",
    "BatchRecovery": "predict weights summary plot save status reasons to_frame overview __getitem__ __len__",
    "ImageRecovery": "predict weights summary plot",
    "cluster": "local_cluster connect",
}
_SCRIPTS = ("accuracy.py", "benchmark.py", "reproduce_paper.py", "train.py")


def public_names():
    members = [f"{owner}.{name}" for owner, names in _MEMBERS.items() for name in names.split()]
    errors = [f"errors.{name}" for name in vars(gt.errors) if name[0].isupper()]
    return [*gt.__all__, *members, *errors, *(f"analysis.{name}" for name in gt.analysis.__all__)]


def described(name):
    """An error's bases, or each parameter as [name, kind, default]. Nothing for a value that is only read."""
    found = gt
    for part in name.split("."):
        found = getattr(found, part)
    if name.startswith("errors."):
        return {"bases": [base.__name__ for base in found.__mro__]}
    if not callable(found) or name in _LIBRARY_MADE:
        return {}
    parameters = inspect.signature(found).parameters.values()
    return {"parameters": [[p.name, p.kind.name, _default(p)] for p in parameters]}


def _default(parameter):
    return None if parameter.default is parameter.empty else repr(parameter.default)


def flags(root):
    """For each command and script, what each flag or positional argument takes."""
    from gpmm_torch.cli import main

    (commands,) = [a.choices for a in _parser_of(lambda: main([]))._actions if isinstance(a.choices, dict)]
    for name in _SCRIPTS:
        path = str(Path(root, "scripts", name))
        commands[name] = _parser_of(lambda path=path: runpy.run_path(path, run_name="__main__"))
    return {command: _flags_of(parser) for command, parser in commands.items()}


def _flags_of(parser):
    return {
        flag: {"takes_value": a.nargs != 0, "required": a.required, "choices": list(a.choices or ())}
        for place, a in enumerate(sorted(parser._actions, key=lambda a: bool(a.option_strings)))
        for flag in a.option_strings or [f"argument {place + 1}"]
    }


def _parser_of(program):
    """Runs `program` until it starts to parse its arguments."""
    with mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True) as parse:
        parse.side_effect = SystemExit
        try:
            program()
        except SystemExit:
            return parse.call_args.args[0]
