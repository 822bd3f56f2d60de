"""What a run returns, its diagnostics, and the forms that it takes."""
