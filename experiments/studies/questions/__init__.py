"""Tests, dropout and forecasts: docs/evidence/questions.md."""
