"""The problems, references and parts of `python -m benchmarks costly`."""
