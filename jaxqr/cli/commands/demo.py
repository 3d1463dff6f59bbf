"""`jaxqr demo`."""

from pathlib import Path

import click

from jaxqr import datasets
from jaxqr.api.fitting import fit
from jaxqr.cli import flags
from jaxqr.cli.cache import compilation_cache
from jaxqr.cli.console import tell
from jaxqr.cli.formats import show_summary
from jaxqr.cli.paths import check_outputs
from jaxqr.support.checks import choice
from jaxqr.support.files import atomic_write

FORMULA = "seizures ~ log(baseline/4)*treatment + log(age) + I(visit == 4) + (1 | subject)"


@click.command(short_help="Fit the Progabide trial, print the table and save a plot.")
@click.option("--out", type=flags.PATH, default="jaxqr-demo.png", help="The plot to write: PNG, PDF or SVG.")
@click.option("--progress/--no-progress", default=True, help="Show a progress bar.")
@flags.no_cache
def demo(out: str, progress: bool, no_cache: bool) -> None:
    """Fit the quartiles of the seizure counts in the Progabide trial (Thall and Vail, 1990), and plot the coefficients.

    \b
    Examples:
      jaxqr demo
      jaxqr demo --out coefficients.pdf
    """
    from jaxqr import plots  # Matplotlib is slow to import, and the other commands can do without it.

    check_outputs({}, {"--out": out})
    suffix = choice("The ending of --out", Path(out).suffix.lower(), (".png", ".pdf", ".svg"))
    tell("Fitting three quartiles of the seizure counts in the Progabide trial.")
    with compilation_cache(not no_cache):
        result = fit(FORMULA, datasets.progabide(), progress=progress)
    try:
        with atomic_write(out) as partial:
            plots.coefficients(result).savefig(partial, format=suffix.removeprefix("."), dpi=150)
    finally:
        show_summary(result, "table")  # Even if the disk has no room for the plot.
    tell(f"Saved the coefficient plot to {Path(out).expanduser().absolute()}")
