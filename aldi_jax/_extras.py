"""Importing optional packages."""

import importlib
from types import ModuleType


def require(module: str, feature: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"{feature} needs {package}. Install it with `pip install {package}`, "
            f"or as the extra aldi-jax[{package}]."
        ) from error
