"""The reference has every public name, each with an example that gives what it shows."""

import doctest
import inspect
import re
import warnings
from functools import reduce
from pathlib import Path
from typing import NamedTuple

import gpytorch
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch

import gpmm_torch as gt
from scripts.manual import pages
from tests.released.interface import public_names

IMPORTED = {
    "gt": gt,
    "np": np,
    "pd": pd,
    "plt": plt,
    "torch": torch,
    "gpytorch": gpytorch,
    "warnings": warnings,
}
DIRECTIVE = re.compile(r"^\.\. auto\w+:: gpmm_torch\.([\w.]+).*\n(?: +:members: (.*))?", re.MULTILINE)


class Entry(NamedTuple):
    name: str
    members: list[str]
    page: Path

    @property
    def thing(self):
        return reduce(getattr, self.name.split("."), gt)

    @property
    def examples(self):
        """Its own, and then its members' in the order of the source, which is that of the page."""
        parts = [self.thing, *(getattr(self.thing, n) for n in vars(self.thing) if n in self.members)]
        return [e for part in parts for e in doctest.DocTestParser().get_examples(part.__doc__ or "")]


ENTRIES = {
    name: Entry(name, re.findall(r"\w+", members), page)
    for page in sorted((pages.DOCS / "reference").glob("*.md"))
    for name, members in DIRECTIVE.findall(page.read_text("utf-8"))
}
MEMBERS = {
    owner: re.findall(r"`(\w+)`", names)
    for owner, names in re.findall(
        r"^\| `(\w+)` \| (.*) \|$",
        (pages.DOCS / "api.md").read_text("utf-8").partition("## Members")[2],
        re.MULTILINE,
    )
}


def test_the_reference_has_every_public_name_and_no_other():
    inner = [f"{module}.{name}" for module in ("analysis", "cluster") for name in getattr(gt, module).__all__]
    errors = [f"errors.{name}" for name, _ in inspect.getmembers(gt.errors, inspect.isclass)]
    assert set(ENTRIES) == {*gt.__all__, *inner, *errors} - {"analysis", "cluster", "errors"}


def test_the_members_of_the_first_release_are_still_listed_as_public():
    members = [name.split(".") for name in public_names() if re.fullmatch(r"[A-Z]\w+\.[a-z]\w*", name)]
    assert len(members) > 40
    assert [(owner, name) for owner, name in members if name not in (*MEMBERS[owner], "forward")] == []


@pytest.mark.parametrize("owner", MEMBERS)
def test_every_public_member_is_described(owner):
    entry = ENTRIES[owner]
    attributes = inspect.getdoc(entry.thing).partition("Attributes:")[2].partition("Example:")[0]
    described = re.findall(r"(\w+)(?=(?:, \w+)*:)", attributes)
    described += re.findall(r"`(\w+)`", entry.page.read_text("utf-8")) if not entry.members else []
    described += [name for name in entry.members if getattr(entry.thing, name).__doc__]
    assert [name for name in MEMBERS[owner] if name not in described] == []
    assert set(entry.members) <= {*MEMBERS[owner], "forward"}


@pytest.mark.parametrize("entry", ENTRIES.values(), ids=list(ENTRIES))
def test_a_public_name_has_an_example_that_gives_what_it_shows(entry, tmp_path, monkeypatch):
    """A name without one in its docstring has one on its page, which tests/test_docs.py runs."""
    if not (examples := entry.examples):
        assert re.search(rf"`{entry.name}`[^\n]*:\n\n```python", entry.page.read_text("utf-8"))
    code = "".join(example.source for example in examples) or pages.code_of(entry.page)
    assert [name for name in entry.members if f".{name}" not in code and name != "forward"] == []
    monkeypatch.chdir(tmp_path)
    test, report = doctest.DocTest(examples, IMPORTED, entry.name, None, None, None), []
    with warnings.catch_warnings():
        failed, _ = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS).run(
            test, out=report.append
        )
    plt.close("all")
    assert not failed, "".join(report)
