"""Which options the library's messages mention by their flags, while the command runs."""

from jaxqr.api.options import DECLARED

_OF_READING = ("delimiter", "decimal", "thousands", "header_line", "date_order", "encoding", "stack_as", "stack")
_OF_ANSWERS = ("level", "interval", "scale", "unseen", "given", "holdout", "periods", "family", "compare", "above")

FLAGGED = frozenset([*DECLARED, *_OF_READING, *_OF_ANSWERS])
"""The Python arguments that `mention` spells as flags for the command."""
