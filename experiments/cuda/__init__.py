"""Compile jaxqr's programs for a GPU that need not be there, and count what they would ask of it."""
