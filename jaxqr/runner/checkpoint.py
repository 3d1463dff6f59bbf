"""Save the results between calls, and take them up again."""

import hashlib
import time
import zipfile
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree, Shaped

from jaxqr.errors import InputError, warn
from jaxqr.runner.plan import Plan
from jaxqr.runner.results import Results
from jaxqr.support.files import PathLike, atomic_write, check_writable
from jaxqr.version import __version__

SHORTEST_GAP = 1.0  # Seconds between saves.
LARGEST_SHARE = 0.05  # Of the run's time spent saving.


def fingerprint(*job: PyTree) -> str:
    """A digest of all that decides the draws.

    It covers the pytrees' structure, with their class names. A file written under another structure is thus refused.
    """
    leaves, structure = jax.tree.flatten(job)
    digest = hashlib.sha256(f"{__version__} {structure}".encode())
    for leaf in leaves:
        if isinstance(leaf, np.ndarray):
            digest.update(f"{leaf.shape} {leaf.dtype}".encode())
            digest.update(np.ascontiguousarray(leaf).data)
        else:
            digest.update(repr(leaf).encode())
    return digest.hexdigest()


class Checkpoint:
    """One job's checkpoint file."""

    def __init__(self, path: PathLike, job: str) -> None:
        self.job = job
        self.due = 0.0
        self.has_failed = False
        try:
            self.path = check_writable(path)
        except OSError as error:  # The disk is full, but what it holds can still be resumed.
            self.path = Path(path).expanduser().resolve()
            self._note_failure(error)
        self.saved = self._read() if self.path.exists() and self.path.stat().st_size else None

    def resume_plan(self, plan: Plan) -> Plan:
        """The saved run's batches, even if the number of cores has changed: other batches could round differently."""
        if self.saved is None:
            return plan
        if tuple(self.saved["mesh"]) != plan.mesh:
            raise InputError(f"The checkpoint {self.path} was made on other devices. Delete it or name another file.")
        plan = plan._replace(
            batch=tuple(self.saved["batch"].tolist()), sweeps=int(self.saved["sweeps"]), leg=int(self.saved["leg"])
        )
        return plan._replace(workers=min(plan.workers, len(plan.batches())))

    def resume(self, blank: Results) -> Results:
        """The saved results, if there are any."""
        if self.saved is None:
            return blank
        blanks, structure = jax.tree.flatten(blank)
        saved = self.saved
        self.saved = None
        leaves = (saved[f"arr_{index}"] for index in range(len(blanks)))
        return jax.tree.unflatten(structure, [leaf if leaf.ndim else int(leaf) for leaf in leaves])

    def save(self, results: Results, plan: Plan, *, now: bool = False) -> None:
        """Save, unless the last save was too recent."""
        began = time.monotonic()
        if jax.process_index() == 0 and (now or began >= self.due):
            try:
                self._write(results, plan)
            except (OSError, InputError) as error:
                self._note_failure(error)
            self.due = began + max(SHORTEST_GAP, (time.monotonic() - began) / LARGEST_SHARE)

    def _write(self, results: Results, plan: Plan) -> None:
        layout: dict[str, Any] = {"mesh": plan.mesh, "batch": plan.batch, "sweeps": plan.sweeps, "leg": plan.leg}
        with atomic_write(self.path) as partial, partial.open("wb") as file:
            np.savez(file, *jax.tree.leaves(results), job=self.job, **layout)

    def _note_failure(self, error: OSError | InputError) -> None:
        """A checkpoint is there to protect the fit, so its failure must not end it."""
        if not self.has_failed:
            self.has_failed = True
            cause = error if isinstance(error, OSError) else error.__cause__
            warn(
                f"The checkpoint {self.path} cannot be written: {getattr(cause, 'strerror', 'it is not writable')}. "
                "Sampling goes on and tries again, but an interrupted run could resume only from an earlier save."
            )

    def _read(self) -> dict[str, Shaped[np.ndarray, "..."]]:
        try:
            with self.path.open("rb") as file:
                saved = dict(np.lib.npyio.NpzFile(file, allow_pickle=False))
            job = str(saved["job"])
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(
                f"{self.path} is not a whole jaxqr checkpoint. It is left as it is; name another file."
            ) from error
        if job != self.job:
            raise InputError(
                f"The checkpoint {self.path} is of other data, other settings or another version of jaxqr. "
                "Repeat the call that made it, delete it, or name another file."
            )
        return saved
