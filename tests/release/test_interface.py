"""What has been released keeps working. Lines may be added to interface.txt, and arguments added to a line's end."""

import ast
import inspect
import re
from pathlib import Path

import jaxqr
from jaxqr.api.result import CoreInputs
from jaxqr.classical.result import PoissonFit
from jaxqr.cli import main

LAYERS = [
    {"errors", "version"},
    {"alignment", "checks", "files", "forks"},
    {"table", "formula"},
    {"design"},
    {"linalg"},
    {"panel"},
    {"sampler", "datasets", "simulate"},
    {"joint"},
    {"core", "runner"},
    {"preparation", "classical"},
    {"posterior"},
    {"analysis"},
    {"charts"},
    {"report"},
    {"api"},
    {"plots"},
    {"cli"},
    {"__init__", "__main__"},
]
FOREIGN = {
    "formula": {"jax", "numpy", "pandas"},
    "table": {"jax"},
    "design": {"jax"},
    "linalg": {"pandas"},
    "panel": {"pandas"},
    "sampler": {"pandas"},
    "joint": {"pandas"},
    "analysis": {"matplotlib"},
}
OPAQUE = (jaxqr.Fit, jaxqr.core.Panel, jaxqr.simulate.Simulation, PoissonFit)


def signature(function):
    found = inspect.signature(function)
    bare = [each.replace(annotation=inspect.Parameter.empty) for each in found.parameters.values()]
    return str(inspect.Signature(bare))


def interface():
    for module in (jaxqr, jaxqr.core, jaxqr.plots, jaxqr.simulate):
        for name in module.__all__:
            value = getattr(module, name)
            is_error = isinstance(value, type) and issubclass(value, Exception)
            called = callable(value) and not is_error and value not in OPAQUE
            yield f"{module.__name__}.{name}{signature(value) if called else ''}"
    yield f"jaxqr.datasets.progabide{signature(jaxqr.datasets.progabide)}"
    yield f"CoreInputs{signature(CoreInputs)}"
    yield f"Panel.with_counts{signature(jaxqr.core.Panel.with_counts)}"
    for kind in (jaxqr.Fit, jaxqr.simulate.Simulation, PoissonFit):
        for name in sorted(name for name in {*vars(kind), *kind.__dataclass_fields__} if not name.startswith("_")):
            value = getattr(kind, name, None)
            yield f"{kind.__name__}.{name}{signature(value) if callable(value) else ''}"
    for name, command in main.commands.items():
        yield " ".join(["jaxqr", name, *(flag for each in command.params for flag in each.opts + each.secondary_opts)])


def in_any_order_of_flags(lines):
    return [sorted(line.split()) if line.startswith("jaxqr ") else line for line in lines]


def test_the_public_names_and_signatures_are_the_pinned_ones():
    pinned = Path(__file__).with_name("interface.txt").read_text().splitlines()
    assert in_any_order_of_flags(interface()) == in_any_order_of_flags(pinned)


def test_imports_point_one_way():
    rank = {part: position for position, layer in enumerate(LAYERS) for part in layer}
    package, backward = Path(jaxqr.__file__).parent, set()
    for file in package.rglob("*.py"):
        part, modules = file.relative_to(package).parts[0].removesuffix(".py"), []
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                modules += [f"{prefix}{each.name}".split(".") for each in node.names]
        assert not FOREIGN.get(part, set()) & {each[0] for each in modules}, file
        used = {each[1] for each in modules if each[0] == "jaxqr"} - {part}
        backward |= {(part, each) for each in used if rank[each] >= rank[part]}
    assert not backward


def test_only_a_fit_reads_its_private_attributes():
    package = Path(jaxqr.__file__).parent
    readers = [file.name for file in package.rglob("*.py") if re.search(r"\._(posterior|analysis)\b", file.read_text())]
    assert readers == ["result.py"]
