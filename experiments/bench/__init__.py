"""Speed and memory beside the peers: docs/evidence/bench.md."""
