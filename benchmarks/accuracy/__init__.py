"""Accuracy on reference problems and real data. Each `bench_*` function yields rows."""
