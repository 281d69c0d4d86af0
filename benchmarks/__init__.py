"""Benchmarks. Run each as `python -m benchmarks.<name>`, with nothing else running."""
