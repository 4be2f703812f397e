"""Measure Hairpin beside other servers, by the method in docs/benchmark.md."""
