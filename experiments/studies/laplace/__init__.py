"""The Laplace approximation: docs/evidence/laplace.md."""
