"""The package keeps the layout of docs/architecture.md."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import gpmm_torch as gt

PACKAGE = Path(gt.__file__).parent
LAYERS = [
    "errors devices repeatable pickling files",
    "time",
    "inputs structure windows weights noise snapshot observations containers",
    "kernels",
    "solvers",
    "links gamma means sensors process fixed_point linearisation prediction posterior model layer",
    "training",
    "recovery images",
    "storage analysis",
    "results",
    "batch call image_call",
    "io cluster demo",
    "cli __main__",
]
RANKS = {name: rank for rank, names in enumerate(LAYERS) for name in names.split()}


def places_imported(path):
    """The top-level parts of the package that a module imports as it loads."""
    folder = path.relative_to(PACKAGE).parts[:-1]
    for node in ast.parse(path.read_text(encoding="utf-8")).body:
        if isinstance(node, ast.ImportFrom) and node.level > len(folder):
            names = [node.module] if node.module else [alias.name for alias in node.names]
            yield from (name.split(".")[0] for name in names if name != "__version__")


def test_imports_point_only_up_the_layout():
    modules = [path for path in PACKAGE.rglob("*.py") if path != PACKAGE / "__init__.py"]
    imports = [(path.relative_to(PACKAGE), place) for path in modules for place in places_imported(path)]
    assert len(imports) > 100
    assert [pair for pair in imports if RANKS[pair[1]] > RANKS[pair[0].parts[0].removesuffix(".py")]] == []


def test_the_model_needs_no_library_beyond_those_of_torch_and_gpytorch():
    program = (
        "import sys, torch._dynamo, gpytorch, numpy, gpmm_torch as gt;"
        "before = {name.split('.')[0] for name in sys.modules};"
        "gt.GPMM, gt.MixtureKernel, gt.RecoveryLayer, gt.fit;"
        "print(sorted({name.split('.')[0] for name in sys.modules} - before - sys.stdlib_module_names))"
    )
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout == "[]\n"


@pytest.mark.parametrize("name", gt.__all__)
def test_every_export_loads_and_is_in_the_reference(name):
    assert getattr(gt, name).__doc__
    assert f"`{name}" in (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
