"""The log posterior of the free vector, with the effects integrated out block by block."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import special

from jaxqr.analysis.inference.columns import Matrix, dense
from jaxqr.models.joint.distribution import Shape
from jaxqr.models.joint.fitting.laplace.blocks import PackedTable
from jaxqr.models.joint.fitting.laplace.sharing import OneBlock, SharedBlocks
from jaxqr.models.joint.parameters import JointParameters
from jaxqr.models.joint.quadrature.guides import Guides, Moments
from jaxqr.models.joint.quadrature.integral import Integrated, Local, Placing
from jaxqr.models.joint.quadrature.rules import rules_in_parts
from jaxqr.models.joint.quadrature.vector import Located, VectorChart, locate
from jaxqr.runner.calls import Caller
from jaxqr.runner.hints import Hints
from jaxqr.runner.threads import Result, in_threads

call_once = Caller(Hints(serial=True, as_written=True, use="once"))
"""For a program that is so small that compiling it takes longer than all its runs."""


class Point(NamedTuple):
    """The log posterior at one step, with what it was worked out from."""

    step: np.ndarray
    value: float
    gradient: np.ndarray
    located: Located
    local: Local
    slopes: Local
    moments: Moments | None

    @property
    def root(self) -> np.ndarray:
        """Of the covariance of a subject's effects and spread."""
        assert self.local.root is not None
        return self.local.root[..., 0]

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.value) and np.isfinite(self.gradient).all())


class Surface:
    """The search replaces its `chart` and its `placing` as it learns better ones."""

    def __init__(
        self, table: PackedTable, chart: VectorChart, guides: Guides | None, random: np.random.Generator
    ) -> None:
        self.table = table
        self.chart = chart
        self.random = random
        self.placing = guides and self.placed_by(guides)
        self.rules = rules_in_parts(0 if table.subjects is None else len(table.subjects.columns))
        self.tilt = np.zeros(chart.size)
        """A constant that is added to the gradient. See `climbed`."""
        self.count_pass: Callable[[], Any] = lambda: None
        """Called after each pass over the table."""
        # Transposing a sparse matrix takes longer than a small table's product with it.
        self._links_by_row = table.links.T
        self._averages_by_row = table.averages.T
        blocks = OneBlock if table.packing.blocks == 1 else SharedBlocks
        self._blocks = blocks(table, self._local(chart.origin), self.placing, *self.rules[0])

    def placed_by(self, guides: Guides) -> Placing:
        """With new shifts. A subject's does not depend on its place, so neither does the fit on a block's size."""
        packing = self.table.packing
        shifts = np.zeros_like(guides.pull[:-1])
        shifts[:, packing.places] = self.random.random((len(shifts), len(packing.places)))
        return Placing(guides, shifts)

    def at(self, step: np.ndarray, *, finer: bool = False) -> Point:
        """Under the first of the `rules`, or the next."""
        located = call_once._replace(is_quick=True)(locate, step, self.chart)
        local = self._local(located.parameters)
        parts = [self._blocks.integrate(local, self.placing, rule) for rule in self.rules[1 if finer else 0]]
        self.count_pass()
        logs, slopes, _, moments = parts[0] if len(parts) == 1 else _added(parts, self.table.packing.owners)
        gradient = self._in_parameters(slopes, _total, _total)[0] @ located.jacobian + located.gradient
        value = float(logs.sum() + located.log_prior + self.tilt @ step)
        return Point(step, value, gradient + self.tilt, located, local, slopes, moments)

    def at_each(self, steps: np.ndarray, wanted: Callable[[Point], Result]) -> list[Result]:
        """What is `wanted` of each step's point. Two passes overlap, so that the cores never wait for NumPy."""
        overlapping = 2 if jax.process_count() == 1 else 1  # Processes must exchange their blocks in one order.
        return in_threads(lambda step: wanted(self.at(step)), steps, overlapping)

    def scores(self, point: Point) -> np.ndarray:
        """Each subject's, in what the likelihood sees of the parameters. See `Located.jacobian`."""
        members = self.table.members

        def of_rows(values: np.ndarray, columns: Matrix | None) -> np.ndarray:
            return members @ values.T if columns is None else dense(members.multiply(values) @ columns)

        def of_subjects(values: np.ndarray, columns: Matrix | None) -> np.ndarray:
            assert columns is None
            return values.T

        return self._in_parameters(point.slopes, of_rows, of_subjects)

    def finer_nodes(self, point: Point, block: int) -> tuple[np.ndarray, np.ndarray]:
        """One block's, (effects + 1, nodes, subjects), and their shares."""
        assert self.placing is not None
        shifts = self.table.packing.cut(self.placing.shifts, block).astype(np.float32)
        rules = [each for each in self.rules[1] if each]
        parts = [self._blocks.integrate_block(block, point.local, self.placing, each) for each in rules]
        of_parts = special.softmax([each.logs for each in parts], axis=0)
        shares = np.concatenate([part.shares * own for part, own in zip(parts, of_parts, strict=True)])
        return np.hstack([each.nodes(shifts)[0] for each in rules]), shares

    @property
    def count_nodes(self) -> int:
        return sum(len(each.spread) for each in self.rules[0] if each)

    def refine(self) -> bool:
        """Go on to the next of the `rules`, if another is left to check that by."""
        if len(self.rules) <= 2:
            return False
        self.rules = self.rules[1:]
        return True

    def _local(self, parameters: JointParameters) -> Local:
        table = self.table
        shape = parameters.shape
        location = table.fixed @ np.asarray(parameters.coefficients)
        if self.chart.climbed:
            location += table.climbed @ self.chart.climbed_effects(parameters)
        linear = np.asarray(shape.linear) @ table.shaping.T
        by_row = Shape(linear, shape.by_size[..., None], shape.bends[..., None])
        single = jax.tree.map(lambda each: each.astype(np.float32), by_row)
        local = Local(table.offset + location, single, np.array([shape.typical]))
        if table.subjects is None:
            return local
        fixed = np.append(table.links @ location, table.averages @ linear[0])
        root = self.chart.joined_root(parameters)
        return local._replace(fixed=fixed.reshape(len(root), -1), root=root[..., None])

    def _in_parameters(self, slopes: Local, of_rows: Callable, of_subjects: Callable) -> np.ndarray:
        """The chain rule of `_local`. The functions sum (values, rows) or (rows,) times some columns, to a matrix."""
        table = self.table
        location = slopes.location
        linear = slopes.shape.linear.astype(float)
        of_root = []
        if slopes.fixed is not None and slopes.root is not None:
            location = location + self._links_by_row @ slopes.fixed[:-1].ravel()
            linear[0] += self._averages_by_row @ slopes.fixed[-1]
            of_root = [of_subjects(slopes.root.reshape(-1, slopes.root.shape[-1]), None)]
        of_linear = [of_rows(each, table.shaping) for each in linear]
        of_linear[0][:, :1] += of_rows(slopes.typical[None], None)
        of_others = [of_rows(each.reshape(-1, len(location)), None) for each in slopes.shape[1:]]
        of_climbed = [of_rows(location, table.climbed)] if self.chart.climbed else []
        return np.hstack([of_rows(location, table.fixed), *of_linear, *of_others, *of_climbed, *of_root])


def _total(values: np.ndarray, columns: Matrix | None) -> np.ndarray:
    return (values.sum(axis=-1, dtype=float) if columns is None else values @ columns)[None]


def _added(parts: Sequence[Integrated], owners: np.ndarray) -> Integrated:
    """Under the rule that these parts make up. Each counts by its share of a subject's integral."""
    logs = special.logsumexp([each.logs for each in parts], axis=0)
    of_subjects = np.exp([each.logs - logs for each in parts])
    of_rows = of_subjects[:, owners]

    def mean(weights: np.ndarray, values: list[Any]) -> Any:
        return jax.tree.map(lambda *each: sum(map(np.multiply, weights, each)), *values)

    by_row = mean(of_rows, [each.slopes[:3] for each in parts])
    by_subject = mean(of_subjects, [each.slopes[3:] for each in parts])
    moments = mean(of_subjects, [each.moments for each in parts])
    return Integrated(logs, Local(*by_row, *by_subject), None, moments)
