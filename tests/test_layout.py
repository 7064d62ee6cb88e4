"""The package keeps the layout of docs/architecture.md."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import gpmm_torch as gt

PACKAGE = Path(gt.__file__).parent
LAYERS = [
    "errors devices repeatable pickling files",
    "time",
    "inputs structure windows weights noise snapshot transfers observations containers",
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
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
    if path != PACKAGE / "__init__.py"
}


def imported_by(path, for_types=True):
    """The package's modules that a file imports: absolutely or relatively, at once, late or for types."""
    tree = ast.parse(path.read_text(encoding="utf-8"))
    tree.body = [n for n in tree.body if for_types or not ast.unparse(n).startswith("if TYPE_CHECKING")]
    folder = ".".join(path.relative_to(PACKAGE.parent).parts[:-1])
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            base = (
                resolve_name("." * node.level + (node.module or ""), folder) + "."
                if hasattr(node, "level")
                else ""
            )
            for alias in node.names:
                package, _, name = (base + alias.name).partition(".")
                name = gt._HOMES.get(name, name)  # a public name, which loads its home
                name = name if name in MODULES else name.rpartition(".")[0]
                if package == "gpmm_torch" and name:
                    yield name


IMPORTS = {module: set(imported_by(path)) for module, path in MODULES.items()}


def place(module):
    return module.partition(".")[0]


def test_every_kind_of_import_is_seen():
    assert {"errors", "call", "io.tables.reader"} <= IMPORTS["cli.predict"] | IMPORTS["cli.recover.fitting"]
    assert {"errors", "time.spans"} <= IMPORTS["inputs"]


def test_imports_point_only_up_the_layout():
    pairs = [(module, other) for module, others in IMPORTS.items() for other in others]
    assert [(module, other) for module, other in pairs if RANKS[place(other)] > RANKS[place(module)]] == []


@pytest.mark.parametrize("unit", [str, place], ids=["modules", "places"])
def test_imports_form_no_circle(unit):
    """Two modules of one place may name each other's types, which imports nothing."""
    order = TopologicalSorter()
    for module, path in MODULES.items():
        others = imported_by(path, for_types=unit is place)
        order.add(unit(module), *({*map(unit, others)} - {unit(module)}))
    assert len(list(order.static_order())) == len({*map(unit, MODULES)})  # A circle raises, and is named.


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


def test_recovering_signals_loads_nothing_that_only_images_need():
    program = "import sys, gpmm_torch as gt; gt.recover, gt.load; print('gpmm_torch.images' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout == "False\n"
