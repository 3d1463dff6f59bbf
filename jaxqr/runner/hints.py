"""What the CPU's compiler should know of a program, as options of XLA. They change its speed, and not its result."""

from typing import Literal, NamedTuple

import jax

MEASURED_VERSIONS = ((0, 10), (0, 12))
"""The versions of JAX on which the tests and benchmarks have run with some of XLA's passes turned off.

Another version may need one of those passes, so it keeps them all.
"""


class Hints(NamedTuple):
    """How a program will be used."""

    tiny: bool = False
    """Whether the table has fewer than a hundred rows."""
    use: Literal["once", "brief", "long"] = "long"
    """How much it will run, and so what it is worth spending to compile it."""
    serial: bool = False
    """Whether every core runs a copy of its own, so that dividing one among the cores would only cost."""
    as_written: bool = False
    """Whether the program relies on `jaxqr.linalg.fusion`, and needs no algebraic simplification."""

    def options(self) -> dict[str, str | int]:
        options: dict[str, str | int] = {
            "xla_cpu_prefer_vector_width": 512,
            # The library's sums take ten times as long as XLA's own, so it gets only the matrix products.
            "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
        }
        if jax.__version_info__ < (0, 11):
            options["xla_cpu_use_fusion_emitters"] = self.use == "long"  # The older ones compile a third faster.
        if self.use == "once":
            options["xla_backend_optimization_level"] = 0
        if self.serial:
            options["xla_cpu_multi_thread_eigen"] = False
            options["xla_cpu_enable_concurrency_optimized_scheduler"] = False
        if passes := self._skipped_passes():
            options["xla_disable_hlo_passes"] = ",".join(passes)
        return options

    def _skipped_passes(self) -> list[str]:
        version = jax.__version_info__[:2]
        if version not in MEASURED_VERSIONS:
            return []
        passes = []
        # JAX 0.10 drops the barriers of `compute_once` before it fuses, unless this pass is off. A sweep over a tiny
        # panel gains nothing from the barriers, and would fail to compile with them.
        if version == (0, 10) and not self.tiny:
            passes.append("cse_barrier_expander")
        if version == (0, 12) and self.as_written:
            # Without the simplifier, XLA takes long loops for small ones, and does not vectorise them.
            passes += ["algsimp", "small-while-loop-hoisting"]
            if self.use != "long":
                passes.append("while-loop-invariant-code-motion")  # It adds kernels.
        if jax.enable_x64.value:  # A sum by a tree is three kernels, and only single precision needs one.
            passes.append("tree_reduction_rewriter")
        if self.serial:
            passes.append("cpu-parallel-task-assigner")
        return passes
