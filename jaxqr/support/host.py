"""The program that this Python runs in."""

import sys

IS_IN_R = "rpycall" in sys.builtin_module_names
"""Whether R has started this Python, through reticulate, which builds in the module `rpycall`."""
