"""Penalised smooths: docs/evidence/smooths.md."""
