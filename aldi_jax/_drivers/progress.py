"""The progress bar."""

import sys
from typing import Any

import jax


class _Silent:
    n = 0
    disable = True

    def __enter__(self) -> "_Silent":
        return self

    def __exit__(self, *error: Any) -> None:
        pass

    def update(self, count: float) -> None:
        pass

    def set_description(self, text: str) -> None:
        pass


def progress_bar(progress: bool | None, total: int, unit: str, initial: int = 0) -> Any:
    """With None, a bar shows in a terminal or a notebook, and not in a log."""
    if progress is None:
        progress = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not progress or jax.process_index():
        return _Silent()
    from tqdm import tqdm

    return tqdm(total=total, unit=unit, initial=initial)
