"""Arrays to files and back."""
