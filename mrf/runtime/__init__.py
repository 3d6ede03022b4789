"""How work runs: compiled kernels, random streams, threads, executors, memory and progress."""
