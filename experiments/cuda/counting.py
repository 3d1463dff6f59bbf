"""Count the kernels of a program that XLA has compiled for a GPU, and the times that the host waits for the device.

The host launches kernels ahead of the device, until it needs a value from there: whether a loop of unknown length goes
on, or which branch to take.
"""

import re
from typing import NamedTuple

KERNELS = {"fusion", "custom-call", "copy", "sort", "triangular-solve", "cholesky"}
COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
OPERATION = re.compile(r" ([a-z][a-z-]*)\(")
BRANCHES = re.compile(r"branch_computations=\{.*?\}|true_computation=\S+ false_computation=\S+")


class Cost(NamedTuple):
    """Of the least that a program can do: its cheaper branches, and no turn of its loops of unknown length."""

    kernels: int = 0
    waits: int = 0
    turn: int = 0
    """The kernels in one turn of the largest such loop. Each turn is one more wait."""

    def then(self, other: "Cost") -> "Cost":
        return Cost(self.kernels + other.kernels, self.waits + other.waits, max(self.turn, other.turn))

    def times(self, count: int) -> "Cost":
        return Cost(count * self.kernels, count * self.waits, self.turn)


def cost_of(program: str) -> Cost:
    """From the text of the compiled program."""
    found = COMPUTATION.findall(program)
    bodies = {name: body for _, name, body in found}

    def of_computation(name: str) -> Cost:
        total = Cost()
        for line in bodies[name].splitlines():
            total = total.then(of_instruction(line))
        return total

    def of_instruction(line: str) -> Cost:
        operation = OPERATION.search(line)[1]
        if operation == "while":
            body = of_computation(re.search(r"body=%([\w.-]+)", line)[1])
            if trips := re.search(r'"known_trip_count":\{"n":"(\d+)"', line):
                return body.times(int(trips[1]))
            condition = of_computation(re.search(r"condition=%([\w.-]+)", line)[1])
            return condition.then(Cost(waits=1, turn=max(body.kernels + condition.kernels, body.turn)))
        if operation == "conditional":
            branches = re.findall(r"%([\w.-]+)", BRANCHES.search(line)[0])
            return min(map(of_computation, branches)).then(Cost(waits=1))
        if operation == "call":
            return of_computation(re.search(r"to_apply=%([\w.-]+)", line)[1])
        return Cost(kernels=int(operation in KERNELS))

    return of_computation(next(name for is_entry, name, _ in found if is_entry))
