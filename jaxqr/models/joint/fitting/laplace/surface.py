"""The log posterior of the free vector, with the effects integrated out block by block on all cores."""

from collections.abc import Callable, Sequence
from itertools import chain
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import linalg, special

from jaxqr.linalg.xla import Tree, own_settings
from jaxqr.models.joint.distribution import Shape
from jaxqr.models.joint.fitting.laplace.blocks import PackedTable
from jaxqr.models.joint.parameters import JointParameters
from jaxqr.models.joint.quadrature.guides import Guides, Moments
from jaxqr.models.joint.quadrature.integral import Integrated, Local, integrate
from jaxqr.models.joint.quadrature.rules import Rule, rules_in_parts
from jaxqr.models.joint.quadrature.vector import Located, VectorChart, locate
from jaxqr.runner.compiling import Caller, Hints, call_fused, in_threads
from jaxqr.runner.limits import cores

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
        return linalg.block_diag(*self.located.parameters.roots)

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.value) and np.isfinite(self.gradient).all())


class Surface:
    """The search replaces its `chart` and its `guides` as it learns better ones, and may drop its coarsest rule."""

    def __init__(self, table: PackedTable, chart: VectorChart, guides: Guides | None) -> None:
        self.table = table
        self.chart = chart
        self.guides = guides
        self.rules = rules_in_parts(0 if table.subjects is None else len(table.subjects.columns))
        blocks = range(table.packing.blocks)
        with own_settings():
            self._rows = [jax.device_put(self._rows_of(block)) for block in blocks]
            self._subjects = [jax.device_put(self.cut(table.subjects, block)) for block in blocks]
        self._runs = np.array_split(blocks, min(cores(), len(blocks)))
        self._program = call_fused.prepare(integrate, *self._arguments(0, self._local(chart.origin), *self.rules[0]))

    def at(self, step: np.ndarray, *, finer: bool = False) -> Point:
        """Under the first of the `rules`, or the next."""
        located = call_once(locate, step, self.chart)
        local = self._local(located.parameters)
        parts = [self._integrate(local, rule) for rule in self.rules[1 if finer else 0]]
        logs, slopes, _, moments = parts[0] if len(parts) == 1 else _added(parts, self.table.packing.owners)
        gradient = self._in_parameters(slopes, _total, _total)[0] @ located.jacobian + located.gradient
        return Point(step, float(logs.sum() + located.log_prior), gradient, located, local, slopes, moments)

    def scores(self, point: Point) -> np.ndarray:
        """Each subject's, in what the likelihood sees of the parameters. See `Located.jacobian`."""
        members = self.table.members

        def of_rows(values: np.ndarray, columns: np.ndarray | None) -> np.ndarray:
            return members @ values.T if columns is None else members.multiply(values) @ columns

        def of_subjects(values: np.ndarray, columns: np.ndarray | None) -> np.ndarray:
            assert columns is None
            return values.T

        return self._in_parameters(point.slopes, of_rows, of_subjects)

    def nodes(self, point: Point, block: int) -> tuple[np.ndarray, np.ndarray]:
        """One block's nodes, (effects + 1, nodes, subjects), and their shares. They are too many to keep for all."""
        assert self.table.subjects is not None
        shifts = self.cut(self.table.subjects.shifts, block).astype(np.float32)
        rules = [each for each in self.rules[0] if each]
        parts = [call_fused(integrate, *self._arguments(block, point.local, each)) for each in rules]
        of_parts = special.softmax([each.logs for each in parts], axis=0)
        shares = np.concatenate([part.shares * own for part, own in zip(parts, of_parts, strict=True)])
        return np.hstack([each.nodes(shifts)[0] for each in rules]), shares

    @property
    def count_nodes(self) -> int:
        return sum(len(each.spread) for each in self.rules[0] if each)

    def cut(self, values: Tree, block: int) -> Tree:
        """One block's part of arrays whose last axis runs over all rows or subjects, or has length one."""

        def part(each: np.ndarray) -> np.ndarray:
            size = each.shape[-1] // self.table.packing.blocks
            return each if each.shape[-1] == 1 else each[..., block * size : (block + 1) * size]

        return jax.tree.map(part, values)

    def _rows_of(self, block: int) -> Any:
        rows = self.table.rows
        own = self.cut(rows._replace(centre=None, location_range=None), block)
        return own._replace(centre=rows.centre, location_range=rows.location_range)

    def _arguments(self, block: int, local: Local, rule: Rule | None) -> tuple:
        own, guides = self.cut((local, self.guides), block)
        return own, self._rows[block], self._subjects[block], guides, rule

    def _local(self, parameters: JointParameters) -> Local:
        table, shape = self.table, parameters.shape
        location = table.fixed @ np.asarray(parameters.coefficients)
        linear = np.asarray(shape.linear) @ table.shaping.T
        by_row = Shape(linear, shape.by_size[..., None], shape.bends[..., None])
        single = jax.tree.map(lambda each: each.astype(np.float32), by_row)
        local = Local(table.offset + location, single, np.array([shape.typical]))
        if table.subjects is None:
            return local
        fixed = np.append(table.links @ location, table.averages @ linear[0])
        root = linalg.block_diag(*parameters.roots)
        return local._replace(fixed=fixed.reshape(len(root), -1), root=root[..., None])

    def _integrate(self, local: Local, rule: Rule | None) -> Integrated:
        def of_run(blocks: np.ndarray) -> list[Integrated]:
            with own_settings():
                found = (self._program(*self._arguments(block, local, rule)) for block in blocks)
                return [jax.tree.map(np.asarray, each._replace(shares=None)) for each in found]

        runs = in_threads(of_run, self._runs) if len(self._runs) > 1 else [of_run(self._runs[0])]
        return jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1), *chain.from_iterable(runs))

    def _in_parameters(self, slopes: Local, of_rows: Callable, of_subjects: Callable) -> np.ndarray:
        """The chain rule of `_local`. The functions sum (values, rows) or (rows,) times some columns, to a matrix."""
        table = self.table
        location, linear = slopes.location, slopes.shape.linear.astype(float)
        of_root = []
        if slopes.fixed is not None and slopes.root is not None:
            location = location + slopes.fixed[:-1].ravel() @ table.links
            linear[0] += slopes.fixed[-1] @ table.averages
            of_root = [of_subjects(slopes.root.reshape(-1, slopes.root.shape[-1]), None)]
        of_linear = [of_rows(each, table.shaping) for each in linear]
        of_linear[0][:, :1] += of_rows(slopes.typical[None], None)
        of_others = [of_rows(each.reshape(-1, len(location)), None) for each in slopes.shape[1:]]
        return np.hstack([of_rows(location, table.fixed), *of_linear, *of_others, *of_root])


def _total(values: np.ndarray, columns: np.ndarray | None) -> np.ndarray:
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
