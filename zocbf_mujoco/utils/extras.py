"""Imports an optional library, or says how to install it."""

import importlib
from typing import Any

from zocbf_mujoco.errors import ZocbfError


class MissingExtra(ZocbfError, ImportError):
    """An optional library is not installed."""


def require(module: str, extra: str, purpose: str) -> Any:
    """Import `module`, or raise a `MissingExtra` that says `purpose` needs that extra."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtra(
            f"{purpose} needs {module}, which did not import ({error}). In a checkout of "
            f'zocbf_mujoco, run: pip install ".[{extra}]"'
        ) from None
