"""Every public function's help has an example, and every example runs."""

import doctest
import inspect
import re
from functools import cache
from pathlib import Path

import pytest

import jaxqr
import jaxqr.maketables
import jaxqr.sklearn
from jaxqr.classical.result import PoissonFit

REFERENCE = Path(__file__).parents[2] / "docs" / "reference" / "api.md"
MODULES = (jaxqr, jaxqr.core, jaxqr.datasets, jaxqr.maketables, jaxqr.plots, jaxqr.simulate, jaxqr.sklearn)
RESULTS = (jaxqr.Fit, jaxqr.QuantileFit, PoissonFit, jaxqr.simulate.Simulation)
"""The classes that users are handed. Each of their methods has an example."""
MADE_BY_USERS = (
    jaxqr.LassoPrior,
    jaxqr.NormalPrior,
    jaxqr.PaperPrior,
    jaxqr.maketables.ETable,
    jaxqr.sklearn.QuantileMixedRegressor,
)
"""The classes that users make themselves. Each has one example as a whole."""


def public_members(owner):
    """A module's or a class's public members, by name."""
    names = getattr(owner, "__all__", None) or [name for name in vars(owner) if not name.startswith("_")]
    return {f"{owner.__name__}.{name}": getattr(owner, name) for name in names}


def is_our_function(member):
    is_function = callable(member) and not inspect.isclass(member)
    return is_function and member.__module__.startswith("jaxqr.")


def examples_in(member):
    return doctest.DocTestParser().get_examples(inspect.getdoc(member) or "")


def documented():
    """All that must have an example, and whatever else is public and has one, by name."""
    found = {"Panel.with_counts": jaxqr.core.Panel.with_counts}
    for owner in (*MODULES, *RESULTS):
        for name, member in public_members(owner).items():
            is_class_with_example = inspect.isclass(member) and (member in MADE_BY_USERS or examples_in(member))
            if is_our_function(member) or is_class_with_example:
                found[name] = member
    return found


DOCUMENTED = documented()


@cache
def assumed_names():
    """The names that the reference tells its readers to define, made by its own code."""
    (code,) = re.findall(r"^```python\n(.*?)^```", REFERENCE.read_text(), re.MULTILINE | re.DOTALL)
    names = {}
    exec(code, names)
    return {"jaxqr": names["jaxqr"], "fit": names["fit"]}


def test_every_public_function_and_method_has_an_example():
    assert {"jaxqr.fit", "jaxqr.datasets.chicks", "Fit.predict", "PoissonFit.summary"} <= set(DOCUMENTED)
    assert [name for name, member in DOCUMENTED.items() if not examples_in(member)] == []


@pytest.mark.slow
@pytest.mark.parametrize("name", DOCUMENTED)
def test_the_example_runs_and_prints_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # A DocTest works on a copy of the names, so no example sees what another has defined.
    example = doctest.DocTest(examples_in(DOCUMENTED[name]), assumed_names(), name, None, None, None)
    report = []
    results = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    assert not results.failed, "".join(report)
