"""Benchmarks of sbgpu and its peers. docs/benchmarks.md describes them."""
