"""The data as a sampler sees them, and the Gaussian algebra of a mixed model on them."""

from jaxqr.panel.factor import Factor, spans
from jaxqr.panel.layout import Group, is_nested_in, make_panel
from jaxqr.panel.tiled import Panel

__all__ = ["Factor", "Group", "Panel", "is_nested_in", "make_panel", "spans"]
