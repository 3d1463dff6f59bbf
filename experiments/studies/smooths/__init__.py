"""Penalised smooths: docs/studies/smooths.md."""
