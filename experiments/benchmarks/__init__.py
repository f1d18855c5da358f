"""Speed and memory, beside peers. Run each with `python -m experiments.benchmarks.NAME`."""
