"""One JSON object a line, on standard error. Messages of errors stay out: they name cases and patients."""

import json
import sys
import traceback
from datetime import UTC, datetime
from pathlib import Path


def log(event: str, **fields: object) -> None:
    line = {"time": datetime.now(UTC).isoformat(timespec="milliseconds"), "event": event, **fields}
    try:
        sys.stderr.write(json.dumps(line) + "\n")
        sys.stderr.flush()
    except OSError:  # a full disk must not turn an answer into a failure
        pass


def whereabouts(error: BaseException) -> list[str]:
    frames = traceback.extract_tb(error.__traceback__)
    return [f"{Path(frame.filename).name}:{frame.lineno} {frame.name}" for frame in frames] + [
        type(error).__name__
    ]
