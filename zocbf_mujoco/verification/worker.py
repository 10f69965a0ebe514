"""The process that runs episodes: a JSON request per line in, a JSON answer per line out."""

import base64
import faulthandler
import json
import logging
import os
import queue
import shutil
import sys
import threading
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

from zocbf_mujoco import files, results
from zocbf_mujoco.episode import run_episode
from zocbf_mujoco.errors import ZocbfError
from zocbf_mujoco.scenario.source import Scenario
from zocbf_mujoco.scenario.user_code import describe
from zocbf_mujoco.verification import bundle

_KEPT = ("safe", "min_h", "min_h_by_constraint", "steps", "statuses", "outcome")
_GRACE_SECONDS = 30


def answer(scenario: Scenario, request: dict[str, Any]) -> dict[str, Any]:
    try:
        if "drawn" in request:
            scenario = replace(scenario, drawn=request["drawn"])
        scenario = scenario.draw(request.get("seed"))
        episode = run_episode(scenario, filtered=request["filtered"], threads=1)
        if request.get("record"):
            return {"recording": base64.b64encode(results.recording_of(episode)).decode()}
    except (Exception, SystemExit) as error:
        return failure(str(error) if isinstance(error, ZocbfError) else describe(error))
    summary = episode.summary()
    trouble = summary["diverged"] and f"diverged: {summary['diverged']}"
    if not trouble and episode.min_h != episode.min_h:
        trouble = "h was NaN"
    return {key: summary[key] for key in _KEPT} | {"error": trouble}


def failure(cause: str) -> dict[str, Any]:
    return {"safe": False, "min_h": None, "error": cause}


def _listen(source: BinaryIO, lines: "queue.SimpleQueue[bytes]", folder: Path) -> None:
    for line in source:
        lines.put(line)
    # The parent is gone, perhaps by SIGKILL. Leave even in mid-episode.
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(0)


def main(folder: Path) -> None:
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
    reply: dict[str, Any] = {"ready": True}
    while True:
        sink.write(files.to_json(reply, indent=None).encode())
        sink.flush()
        request = json.loads(lines.get())
        # For a hang that holds the interpreter after the parent has died.
        faulthandler.dump_traceback_later(opening["timeout"] + _GRACE_SECONDS, exit=True)
        reply = answer(scenario, request)
        faulthandler.cancel_dump_traceback_later()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
