"""The `jaxqr` command."""

from typing import Any

import click

from jaxqr.cli.commands import demo, effects, fit, gpu, predict, report, residuals, summary, tables, validate
from jaxqr.cli.console import plain_failures, plain_warnings
from jaxqr.cli.wording import FLAGGED
from jaxqr.support.mentions import mentioning_flags
from jaxqr.version import __version__

__all__ = ["main"]


class _Commands(click.Group):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        with plain_failures():  # The help and the version are written from here.
            return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        with plain_failures(), plain_warnings(), mentioning_flags(FLAGGED):
            return super().invoke(ctx)

    def list_commands(self, ctx: click.Context) -> list[str]:
        """The commands' names in the order of use, and not of the alphabet."""
        return list(self.commands)


@click.group(
    "jaxqr",
    cls=_Commands,
    commands=[
        demo.demo,
        fit.fit,
        summary.summary,
        predict.predict,
        effects.population,
        effects.marginal,
        effects.pairwise,
        effects.wald,
        residuals.residuals,
        tables.pool,
        tables.plot,
        validate.validate,
        report.report,
        gpu.gpu,
    ],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110, "show_default": True},
)
@click.version_option(__version__, message="jaxqr %(version)s")
def main() -> None:
    """Bayesian quantile regression for longitudinal counts.

    Results go to standard output; progress, warnings and notes to standard error.

    \b
    Examples:
      jaxqr demo
      jaxqr fit visits.csv --formula "count ~ treatment + (1 | subject)" --out fit.nc
      jaxqr predict fit.nc new.csv --keep subject --out predictions.csv
      jaxqr fit --help
    """
