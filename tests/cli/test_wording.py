"""Messages mention options as their reader writes them, and nothing depends on a message's words."""

import ast
import pickle
import re
from pathlib import Path

import pandas as pd
import pytest

import jaxqr
from jaxqr.cli import main
from jaxqr.cli.wording import FLAGGED
from jaxqr.design import build_design
from jaxqr.design.checks.provenance import explained
from jaxqr.errors import InputError
from jaxqr.support.mentions import flag_of, mention, mention_bounds, mention_hyperparameter, mentioning_flags
from jaxqr.table import as_frame, read_table
from jaxqr.table.options import flag

PACKAGE = Path(jaxqr.__file__).parent
ANY_OPTION = "|".join(FLAGGED)
COMPOUND_OPTION = "|".join(name for name in FLAGGED if "_" in name)
SPELLED_BY_HAND = re.compile(
    rf"""(?<![\w-])(?:{ANY_OPTION})=  # Fit with joint=True.
    | \b(?:{COMPOUND_OPTION})\b  # Set target_ess.
    | ^(?:{ANY_OPTION})\ (?:must|is|belongs|cannot|needs)\b  # draws must be whole.""",
    re.VERBOSE,
)


@pytest.fixture(scope="module")
def modules():
    return {path.relative_to(PACKAGE): ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")}


@pytest.mark.parametrize(
    ("spell", "arguments", "in_python", "in_command"),
    [
        (mention, ["target_ess"], "target_ess", "--target-ess"),
        (mention, ["joint", True], "joint=True", "--joint"),
        (mention, ["max_draws", 1_000_000], "max_draws=1000000", "--max-draws 1000000"),
        (mention, ["target_ess", 1e6], "target_ess=1e+06", "--target-ess 1e+06"),
        (mention, ["dtype", "float64"], 'dtype="float64"', "--dtype float64"),
        (mention, ["on_error"], "on_error", "on_error"),
        (mention_bounds, ["0", None], "bounds=(0, None)", "--bounds 0,none"),
        (mention_hyperparameter, ["sigma_shape"], "sigma_shape", "sigma_shape with --hyperparameter"),
        (flag, ["text", "a (b)"], '--text "a (b)" (text=["a (b)"] in Python)', '--text "a (b)"'),
    ],
)
def test_an_option_is_spelled_for_the_reader(spell, arguments, in_python, in_command):
    with mentioning_flags(FLAGGED):
        assert spell(*arguments) == in_command
    assert spell(*arguments) == in_python


def test_each_flag_that_is_mentioned_exists():
    flags = set()
    for command in main.commands.values():
        for parameter in command.params:
            flags.update(parameter.opts)
    assert set(map(flag_of, FLAGGED)) <= flags


def test_the_command_mentions_flags_and_then_python_does_not(run, fit, visits):
    assert "--bounds needs --joint: " in fit("--bounds", "0,none", status=2).stderr
    assert "--weight-type." in run("fit", "--help").stdout.replace("-\n", "-").replace(" ", "")
    with pytest.raises(InputError, match=r"^bounds needs joint=True: "):
        jaxqr.fit("count ~ dose", visits, bounds=(0, None))


@pytest.mark.parametrize("name", ["max_draws", "seed=1", "Raise draws and warmup"])
def test_the_users_own_words_are_left_alone(fit, name):
    assert f"has no column '{name}'." in fit(formula=f"count ~ `{name}`", status=2).stderr
    Path(f"{name} .csv").touch()
    assert f"Error: {name} .csv: " in fit(file=f"{name} .csv", status=2).stderr


def test_no_message_spells_an_option_by_hand(modules):
    """Such a message would show Python's spelling on the command line. Write `mention("joint", True)`."""
    found = []
    for path, tree in modules.items():
        if path.name == "mentions.py":
            continue
        docstrings = [node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)]
        for node in ast.walk(tree):
            is_prose = isinstance(node, ast.Constant) and isinstance(node.value, str) and " " in node.value
            if is_prose and SPELLED_BY_HAND.search(node.value) and node not in docstrings:
                found.append(f"{path}:{node.lineno}")
    assert not found


def test_no_option_is_mentioned_on_import(modules):
    """A constant would keep one spelling for all readers. Make it a function."""
    spellers = {each.__name__ for each in (mention, mention_bounds, mention_hyperparameter, flag)}
    for path, tree in modules.items():
        waiting = [tree]
        while waiting:
            node = waiting.pop()
            if isinstance(node, ast.Call):
                assert getattr(node.func, "id", None) not in spellers, f"{path}:{node.lineno}"
            if not isinstance(node, ast.FunctionDef | ast.Lambda):
                waiting += ast.iter_child_nodes(node)


@pytest.mark.parametrize(
    ("formula", "cause"),
    [("y ~ dose", "The table looks wide"), ("y1 ~ dose + y2", "Column 'dose' is text")],
)
def test_an_error_in_other_words_gets_the_same_cause(formula, cause):
    doses = [f"{number}.5" for number in range(12)]
    pd.DataFrame({"y1": range(12), "y2": range(12), "dose": doses}).to_parquet("wide.parquet")
    table = as_frame(read_table("wide.parquet"))
    with pytest.raises(InputError) as caught:
        build_design(formula, table)
    with pytest.raises(InputError, match=rf"^Other words\. {cause}"), explained(formula, table):
        raise caught.value.reworded("Other words.")
    with pytest.raises(InputError) as without_fields, explained(formula, table):
        raise InputError(str(caught.value))
    assert str(without_fields.value) == str(caught.value)


def test_an_error_keeps_its_fields_when_reworded_and_pickled():
    error = InputError("Before.", rows=[3], absent_column="y", guess="x?", may_be_from_levels=True)
    copy = pickle.loads(pickle.dumps(error.reworded("After.")))
    assert (str(error), str(copy)) == ("Before.", "After.")
    assert vars(copy) == vars(error)
