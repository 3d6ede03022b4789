"""Speed, memory and accuracy, measured beside peers: `python -m benchmarks`."""
