"""Keeps MuJoCo's warnings about discarded rollouts off the console and out of its log file."""

import os
import threading
from typing import Any

import mujoco


class _Quiet:
    """MuJoCo's log settings are global, so the first thread in saves and the last out restores."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._depth = 0
        self._config: Any = mujoco.MjLogConfig  # type: ignore[attr-defined, unused-ignore]
        self._silent = self._config.get()
        self._silent.logto_console = self._silent.logto_file = False
        self._saved: Any = None
        self._handler: Any = None
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._after_fork)

    def _after_fork(self) -> None:
        """The threads that were inside are gone."""
        self._lock = threading.Lock()
        if self._depth:
            self._depth = 1
            self.__exit__(None, None, None)

    def __enter__(self) -> None:
        with self._lock:
            self._depth += 1
            if self._depth == 1:
                self._saved = self._config.get()
                self._silent.set()
                self._handler = mujoco.get_mju_user_warning()
                if self._handler is not None:
                    mujoco.set_mju_user_warning(None)

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        with self._lock:
            self._depth -= 1
            if self._depth == 0:
                self._saved.set()
                if self._handler is not None:
                    mujoco.set_mju_user_warning(self._handler)


quiet_mujoco = _Quiet()
