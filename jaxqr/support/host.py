"""The program that this Python runs in."""

import sys

IS_IN_R = "rpycall" in sys.builtin_module_names
"""That module is reticulate's own."""
