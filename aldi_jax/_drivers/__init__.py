"""The loops: `sample`, `run` and `AskTell`."""
