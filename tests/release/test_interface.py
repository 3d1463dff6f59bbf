"""What has been released keeps working. Lines may be added to interface.txt, and arguments added to a line's end."""

import ast
import inspect
import re
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import jaxqr
import jaxqr.maketables
import jaxqr.sklearn
from jaxqr.api.options import Default, DefaultWord
from jaxqr.api.result import CoreInputs
from jaxqr.classical.result import PoissonFit
from jaxqr.cli import main

MODELS = ("models.separate", "models.joint")
LAYERS = [
    {"errors", "version"},
    {"support"},
    {"table", "formula"},
    {"design"},
    {"linalg"},
    {"panel"},
    {"mcmc", "runner", "datasets", "simulate"},
    {"preparation", "classical", *MODELS},
    {"core", "posterior"},
    {"analysis"},
    {f"{each}.fitting" for each in MODELS},
    {f"{each}.inference" for each in MODELS} | {"models.fitter", "models.checks"},
    {f"{each}.fitter" for each in MODELS} | {"models.dispatch", "charts"},
    {"report"},
    {"api"},
    {"maketables", "plots", "r", "sklearn"},
    {"cli"},
    {"__init__", "__main__", "models"},
]
FOREIGN = {
    "formula": {"jax", "numpy", "pandas"},
    "table": {"jax"},
    "design": {"jax"},
    **{each: {"pandas"} for each in ("linalg", "panel", "mcmc", *MODELS)},
    **{each: {"matplotlib"} for each in ("analysis", *(f"{model}.inference" for model in MODELS))},
}
PACKAGE = Path(jaxqr.__file__).parent
RANK = {part: position for position, layer in enumerate(LAYERS) for part in layer}
OPAQUE = (jaxqr.Fit, jaxqr.QuantileFit, jaxqr.core.Panel, jaxqr.simulate.Simulation, PoissonFit)


def value_of(default):
    """A default that prints as `<unset>` is pinned by the value that a caller can read from it."""
    if isinstance(default, Default):
        return int(default)
    return str(default) if isinstance(default, DefaultWord) else default


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    bare = [each.replace(annotation=inspect.Parameter.empty, default=value_of(each.default)) for each in parameters]
    return str(inspect.Signature(bare))


def interface():
    for module in (jaxqr, jaxqr.core, jaxqr.plots, jaxqr.simulate, jaxqr.sklearn, jaxqr.maketables):
        for name in module.__all__:
            value = getattr(module, name)
            is_error = isinstance(value, type) and issubclass(value, Exception)
            called = callable(value) and not is_error and value not in OPAQUE
            yield f"{module.__name__}.{name}{signature(value) if called else ''}"
    yield f"jaxqr.datasets.progabide{signature(jaxqr.datasets.progabide)}"
    yield f"CoreInputs{signature(CoreInputs)}"
    yield f"Panel.with_counts{signature(jaxqr.core.Panel.with_counts)}"
    for kind in (jaxqr.Fit, jaxqr.QuantileFit, jaxqr.simulate.Simulation, PoissonFit):
        for name in sorted(name for name in {*vars(kind), *kind.__dataclass_fields__} if not name.startswith("_")):
            value = getattr(kind, name, None)
            yield f"{kind.__name__}.{name}{signature(value) if callable(value) else ''}"
    for name, command in main.commands.items():
        words = ["jaxqr", name]
        for parameter in command.params:
            words += parameter.opts + parameter.secondary_opts
        yield " ".join(words)


def in_any_order_of_flags(lines):
    return [sorted(line.split()) if line.startswith("jaxqr ") else line for line in lines]


def test_the_public_names_and_signatures_are_the_pinned_ones():
    pinned = Path(__file__).with_name("interface.txt").read_text().splitlines()
    assert in_any_order_of_flags(interface()) == in_any_order_of_flags(pinned)


def imports():
    """Each module's dotted name within the package, with the full names of all that it imports."""
    found = {}
    for file in PACKAGE.rglob("*.py"):
        names = []
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import):
                names += [each.name for each in node.names]
            elif isinstance(node, ast.ImportFrom):
                names += [f"{node.module}.{each.name}" for each in node.names]
        module = ".".join(file.relative_to(PACKAGE).with_suffix("").parts)
        found[module] = names
    return found


def holder(name, among):
    """The longest of the dotted names in `among` that `name` lies in."""
    return max((each for each in among if f"{name}.".startswith(f"{each}.")), key=len)


def own(names):
    return [each.removeprefix("jaxqr.") for each in names if each.startswith("jaxqr.")]


def test_imports_point_one_way():
    for module, names in imports().items():
        part = holder(module, RANK)
        assert not FOREIGN.get(part, set()) & {each.partition(".")[0] for each in names}, module
        assert all(RANK[each] < RANK[part] for each in {holder(name, RANK) for name in own(names)} - {part}), module


def test_the_models_import_nothing_of_each_other():
    for module, names in imports().items():
        for one, other in (MODELS, MODELS[::-1]):
            assert not (module.startswith(one) and any(each.startswith(other) for each in own(names))), module


@pytest.mark.parametrize("depth", [None, 2], ids=["modules", "folders"])
def test_no_imports_form_a_cycle(depth):
    """No cycle runs between modules, or between the folders of `design` or of `table`."""
    found = {module.removesuffix(".__init__"): own(names) for module, names in imports().items()}
    graph = {}
    for module, names in found.items():
        if depth is None or module.startswith(("design", "table")):
            importer, *imported = (tuple(holder(each, found).split(".")[:depth]) for each in (module, *names))
            graph.setdefault(importer, set()).update({*imported} - {importer})
    TopologicalSorter(graph).prepare()


def test_no_two_classes_share_a_name():
    texts = (file.read_text() for file in PACKAGE.rglob("*.py"))
    names = Counter(name for text in texts for name in re.findall(r"^class (\w+)", text, re.MULTILINE))
    assert [name for name, count in names.items() if count > 1] == []


def test_only_a_fit_reads_its_private_attributes():
    readers = [file.name for file in PACKAGE.rglob("*.py") if re.search(r"\._(posterior|analysis)\b", file.read_text())]
    assert readers == ["result.py"]
