"""Estimates with their errors: the sandwich, the summary table and contrasts."""
