"""The log posterior of all parameters but the subjects' effects, which are integrated out block by block.

One *pass* over the table gives its value and gradient at theta:

1. `locate` turns theta into parameters, and gives their log prior.
2. `_local` works out what those come to in each row and subject, such as each row's location.
3. The quadrature gives each subject's log marginal likelihood, with its slopes in those local values.
4. The chain rule takes the slopes back through 2, in `_in_parameters`, and through 1, by its Jacobian.
"""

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
from jaxqr.models.joint.quadrature.rules import Rule, rules_in_parts
from jaxqr.models.joint.quadrature.vector import Located, VectorChart, locate
from jaxqr.runner.calls import Caller
from jaxqr.runner.hints import Hints
from jaxqr.runner.threads import Result, in_threads, is_one_of_many

call_once = Caller(Hints(serial=True, as_written=True, use="once"))
"""The caller of a program that is so small that compiling it takes longer than all its runs."""
POINTS_AT_ONCE = 32
"""How many passes a small table asks for together, when it is one of many."""
_call_quickly = call_once._replace(is_quick=True)


class Point(NamedTuple):
    """The log posterior at one theta, with what it was worked out from."""

    theta: np.ndarray
    value: float
    gradient: np.ndarray
    located: Located
    local: Local
    slopes: Local
    """The log marginal likelihood's derivatives in the `local` values."""
    moments: Moments | None
    """The moments of each subject's posterior there."""

    @property
    def root(self) -> np.ndarray:
        """The root of the covariance of a subject's effects and spread."""
        assert self.local.root is not None
        return self.local.root[..., 0]

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.value) and np.isfinite(self.gradient).all())


class Surface:
    """The log posterior. The search replaces its `chart`, and the `placing` of its nodes, as it learns better ones."""

    def __init__(
        self, table: PackedTable, chart: VectorChart, guides: Guides | None, random: np.random.Generator
    ) -> None:
        self.table = table
        self.chart = chart
        self.random = random
        self.placing = None if guides is None else self.placed_by(guides)
        effects = 0 if table.subjects is None else len(table.subjects.columns)
        self.rules = rules_in_parts(effects)
        """The quadrature's rules, each as a list of its parts. The first is in use, and the others are ever finer."""
        self.added_gradient = np.zeros(chart.size)
        """The gradient of a linear term that is added to the log posterior. See `climbed.determinant_gradient`."""
        self.count_pass: Callable[[], Any] = lambda: None
        """Called after each pass over the table."""
        # Transposing a sparse matrix takes longer than a small table's product with it.
        self._links_by_row = table.links.T
        self._averages_by_row = table.averages.T
        blocks = OneBlock if table.packing.blocks == 1 else SharedBlocks
        self._blocks = blocks(table, self._local(chart.origin), self.placing, *self.rules[0])
        self.use_chart(chart)

    def use_chart(self, chart: VectorChart) -> None:
        """Count theta in these coordinates from now on."""
        self.chart = chart
        self._locate = _call_quickly.prepare(locate, np.zeros(chart.size), chart)

    def placed_by(self, guides: Guides) -> Placing:
        """Place the nodes by these guides, with new random shifts.

        The shifts are drawn in the subjects' order and not by place, so that the blocks' size does not change the fit.
        """
        packing = self.table.packing
        shifts = np.zeros_like(guides.pull[:-1])
        shifts[:, packing.places] = self.random.random((len(shifts), len(packing.places)))
        return Placing(guides, shifts)

    def at(self, theta: np.ndarray, *, finer: bool = False) -> Point:
        """Make one pass, under the rule in use or the next `finer` one."""
        return self._points([theta], self.rules[1] if finer else self.rules[0])[0]

    def _points(self, thetas: Sequence[np.ndarray], rule: Sequence[Rule | None]) -> list[Point]:
        """Make a pass at each theta, under the rule that has these parts."""
        located = self._locate.each([(theta, self.chart) for theta in thetas])
        local = [self._local(each.parameters) for each in located]
        by_part = [self._blocks.integrate_each(local, self.placing, part) for part in rule]
        return list(map(self._point, thetas, located, local, zip(*by_part, strict=True)))

    def _point(self, theta: np.ndarray, located: Located, local: Local, parts: Sequence[Integrated]) -> Point:
        self.count_pass()
        integrated = parts[0] if len(parts) == 1 else _added(parts, self.table.packing.owners)
        (in_parameters,) = self._in_parameters(integrated.slopes, sum_rows=_total, sum_subjects=_total)
        gradient = in_parameters @ located.jacobian + located.gradient + self.added_gradient
        value = float(integrated.logs.sum() + located.log_prior + self.added_gradient @ theta)
        return Point(theta, value, gradient, located, local, integrated.slopes, integrated.moments)

    def at_each(self, thetas: np.ndarray, wanted: Callable[[Point], Result]) -> list[Result]:
        """What is `wanted` of the point at each theta."""
        if is_one_of_many.get():
            groups = (thetas[first : first + POINTS_AT_ONCE] for first in range(0, len(thetas), POINTS_AT_ONCE))
            return [wanted(point) for group in groups for point in self._points(list(group), self.rules[0])]
        # Two passes overlap, so that the cores never wait for NumPy.
        overlapping = 2 if jax.process_count() == 1 else 1  # Processes must exchange their blocks in one order.
        return in_threads(lambda theta: wanted(self.at(theta)), thetas, overlapping)

    def scores(self, point: Point) -> np.ndarray:
        """Each subject's scores in the parameters that the likelihood sees. See `Located.jacobian`."""
        members = self.table.members

        def by_subject(values: np.ndarray, columns: Matrix | None = None) -> np.ndarray:
            return members @ values.T if columns is None else dense(members.multiply(values) @ columns)

        return self._in_parameters(point.slopes, sum_rows=by_subject, sum_subjects=np.transpose)

    def finer_nodes(self, point: Point, block: int) -> tuple[np.ndarray, np.ndarray]:
        """One block's nodes under the finer rule, (effects + 1, nodes, subjects), and their posterior shares."""
        assert self.placing is not None
        shifts = self.table.packing.cut(self.placing.shifts, block).astype(np.float32)
        rules = [each for each in self.rules[1] if each]
        parts = [self._blocks.integrate_block(block, point.local, self.placing, each) for each in rules]
        shares_of_parts = special.softmax([each.logs for each in parts], axis=0)
        nodes = []
        shares = []
        for rule, part, share_of_part in zip(rules, parts, shares_of_parts, strict=True):
            deviates, _ = rule.nodes(shifts)
            nodes.append(deviates)
            shares.append(part.shares * share_of_part)
        return np.hstack(nodes), np.concatenate(shares)

    @property
    def count_nodes(self) -> int:
        return sum(len(each.spread) for each in self.rules[0] if each)

    def refine(self) -> bool:
        """Go on to the next of the `rules`, if another is left to check that by. Return whether one was."""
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
        predictors = np.asarray(shape.linear) @ table.shaping.T
        by_row = Shape(
            linear=predictors.astype(np.float32),
            by_size=shape.by_size[..., None].astype(np.float32),
            bends=shape.bends[..., None].astype(np.float32),
        )
        local = Local(table.offset + location, by_row, np.array([shape.typical]))
        if table.subjects is None:
            return local
        # The part of a subject's locations and log scales that its effects and spread could stand in for.
        log_scale = predictors[0]
        fixed_part = np.append(table.links @ location, table.averages @ log_scale)
        root = self.chart.joined_root(parameters)
        return local._replace(fixed_part=fixed_part.reshape(len(root), -1), root=root[..., None])

    def _in_parameters(self, slopes: Local, sum_rows: Callable, sum_subjects: Callable) -> np.ndarray:
        """The chain rule of `_local`: from slopes in the local values to those in the parameters, (sums, parameters).

        The two functions make the sums, either one in all or one for each subject. Each takes values whose last axis
        runs over the rows or the subjects. `sum_rows` may also take columns, by which the rows' values are multiplied.
        """
        table = self.table
        in_location = slopes.location
        in_predictors = slopes.shape.linear.astype(float)
        if slopes.fixed_part is not None:
            in_location = in_location + self._links_by_row @ slopes.fixed_part[:-1].ravel()
            in_predictors[0] += self._averages_by_row @ slopes.fixed_part[-1]
        in_linear = [sum_rows(each, table.shaping) for each in in_predictors]
        in_linear[0][:, :1] += sum_rows(slopes.typical[None])  # The log scale's intercept is the typical row's too.
        parts = [
            sum_rows(in_location, table.fixed),
            *in_linear,
            sum_rows(slopes.shape.by_size.reshape(-1, len(in_location))),
            sum_rows(slopes.shape.bends),
        ]
        if self.chart.climbed:
            parts.append(sum_rows(in_location, table.climbed))
        if slopes.root is not None:
            parts.append(sum_subjects(slopes.root.reshape(-1, slopes.root.shape[-1])))
        return np.hstack(parts)


def _total(values: np.ndarray, columns: Matrix | None = None) -> np.ndarray:
    total = values.sum(axis=-1, dtype=float) if columns is None else values @ columns
    return total[None]


def _added(parts: Sequence[Integrated], owners: np.ndarray) -> Integrated:
    """The integrals under the rule that these parts make up. Each part counts by its share of a subject's integral."""
    logs = special.logsumexp([each.logs for each in parts], axis=0)
    by_subject = np.exp([each.logs - logs for each in parts])
    by_row = by_subject[:, owners]

    def mean(shares: np.ndarray, values: list[Any]) -> Any:
        return jax.tree.map(lambda *each: sum(map(np.multiply, shares, each)), *values)

    slopes = [each.slopes for each in parts]
    mean_slopes = Local(
        location=mean(by_row, [each.location for each in slopes]),
        shape=mean(by_row, [each.shape for each in slopes]),
        typical=mean(by_row, [each.typical for each in slopes]),
        fixed_part=mean(by_subject, [each.fixed_part for each in slopes]),
        root=mean(by_subject, [each.root for each in slopes]),
    )
    return Integrated(logs, mean_slopes, shares=None, moments=mean(by_subject, [each.moments for each in parts]))
