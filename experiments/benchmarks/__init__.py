"""Each module measures one thing: `python -m experiments.benchmarks.<name>`."""
