"""Time and memory beside peers. Each `bench_*` function yields rows."""
