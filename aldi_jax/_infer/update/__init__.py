"""Beginning from an earlier posterior, which shapes the proposal and never enters the answer."""
