"""The analysis of a joint fit. docs/joint.md derives it."""
