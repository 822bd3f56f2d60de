"""A posterior from few runs: an emulator of the outputs, refined in rounds and checked on fresh runs."""
