"""The process that runs a task: a JSON request per line in, a JSON answer per line out."""

import base64
import faulthandler
import json
import logging
import os
import pkgutil
import queue
import shutil
import sys
import threading
import warnings
from pathlib import Path
from typing import Any, BinaryIO, NoReturn

from zocbf_mujoco.errors import ZocbfError
from zocbf_mujoco.scenario.user_code import describe
from zocbf_mujoco.utils import files
from zocbf_mujoco.verification import bundle

_GRACE_SECONDS = 30
_LONGEST_CAUSE = 10_000


def failure(failed: dict[str, Any], cause: str) -> dict[str, Any]:
    """The answer to a request that gave none."""
    return failed | {"error": cause[:_LONGEST_CAUSE].encode(errors="replace").decode()}


def _listen(source: BinaryIO, lines: "queue.SimpleQueue[bytes]", folder: Path) -> None:
    for line in source:
        # A line without its end is the last of a parent that died while writing.
        if line.endswith(b"\n"):
            lines.put(line)
    _leave(folder)


def _leave(folder: Path) -> NoReturn:
    """The parent is gone, perhaps by SIGKILL. Leave even in mid-episode."""
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(0)


def main(folder: Path) -> None:
    """Unpack the scenario into `folder`, and answer requests until the input ends."""
    # The user's code may print or read, so the conversation moves to descriptors of its own.
    source, sink = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    logging.getLogger("zocbf_mujoco").disabled = True
    warnings.simplefilter("ignore")
    lines: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(source, lines, folder), daemon=True).start()
    opening = json.loads(lines.get())
    home = opening["home"] and Path(opening["home"])
    scenario = bundle.unpack(base64.b64decode(opening["bundle"]), folder, home)
    task = pkgutil.resolve_name(opening["task"])
    reply: dict[str, Any] = {"ready": True}
    while True:
        try:
            sink.write(files.to_json(reply, indent=None).encode())
            sink.flush()
        except OSError:
            _leave(folder)
        request = json.loads(lines.get())
        # For a hang that holds the interpreter after the parent has died.
        faulthandler.dump_traceback_later(opening["timeout"] + _GRACE_SECONDS, exit=True)
        try:
            reply = task(scenario, request)
        except (Exception, SystemExit) as error:
            cause = str(error) if isinstance(error, ZocbfError) else describe(error)
            reply = failure(opening["failed"], cause)
        faulthandler.cancel_dump_traceback_later()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
