"""The loops that evaluate the model, and their results, diagnostics and checkpoints."""
