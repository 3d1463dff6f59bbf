"""Every table and figure of the paper, beside the published numbers: docs/evidence/paper.md."""
