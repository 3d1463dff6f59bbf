"""Real processes that are interrupted or killed. They announce where they are, so no test waits on a clock."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from jaxqr.support.files import atomic_write

pytestmark = pytest.mark.skipif(os.name != "posix", reason="Windows has no such signals.")

# A finaliser is one of the places where Python prints a KeyboardInterrupt and carries on.
INTERRUPT_AT = """
import signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
class Interrupter:
    def __del__(self):
        signal.raise_signal(signal.SIGINT)
def watch(event, arguments):
    if {}:
        Interrupter()
sys.addaudithook(watch)
from jaxqr.__main__ import run
run()
"""
WRITER = """
import sys
from jaxqr.support.files import atomic_write
with atomic_write("out.txt") as partial:
    partial.write_text("theirs")
    print(flush=True)
    sys.stdin.read()
"""


def interrupted(condition, *arguments):
    command = [sys.executable, "-c", INTERRUPT_AT.format(condition), *arguments]
    result = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert (result.returncode, result.stdout) == (130, "")
    return result.stderr


def writer():
    process = subprocess.Popen([sys.executable, "-c", WRITER], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    process.stdout.readline()
    return process


def write(text):
    with atomic_write("out.txt") as partial:
        partial.write_text(text)


@pytest.mark.parametrize("module", ["click", "numpy"])
def test_ctrl_c_during_the_imports(module):
    assert interrupted(f"event == 'import' and arguments[0] == {module!r}", "demo") == "\nInterrupted.\n"


@pytest.mark.slow
def test_ctrl_c_during_a_write_leaves_no_partial_file(saved):
    arguments = "predict", saved, "visits.csv", "--out", "out.csv"
    lines = interrupted("event == 'os.rename' and 'partial' in arguments[0]", *arguments).splitlines()
    assert [each for each in lines if "The chains have not converged" not in each] == ["", "Interrupted."]
    assert sorted(os.listdir()) == ["saved.nc", "visits.csv"]


@pytest.mark.slow
def test_ctrl_c_while_sampling_says_how_to_resume():
    condition = "event == 'open' and 'partial' in str(arguments[0]) and __import__('os').path.exists('run.npz')"
    arguments = "fit", "visits.csv", "--formula", "count ~ dose + (1 | subject)", "--checkpoint", "run.npz"
    assert interrupted(condition, *arguments).endswith("Run the same command again to resume from run.npz.\n")
    assert sorted(os.listdir()) == ["run.npz", "visits.csv"]


def test_a_write_a_day_later_removes_what_a_killed_process_left():
    with writer() as process:
        process.send_signal(signal.SIGKILL)
    other = Path(f".other.txt.{process.pid}.partial")
    other.touch()
    assert len(os.listdir()) == 3
    yesterday = time.time() - 25 * 3600
    for name in os.listdir():
        os.utime(name, (yesterday, yesterday))
    write("ours")
    assert sorted(os.listdir()) == [other.name, "out.txt", "visits.csv"]


def test_a_write_under_way_elsewhere_is_left_alone():
    with writer() as process:
        write("ours")
    assert (process.returncode, Path("out.txt").read_text()) == (0, "theirs")
