"""One HTML file with everything in it, which may load nothing from anywhere else."""

import base64
import hashlib
import json
from functools import cache
from pathlib import Path
from typing import Any

STATIC = Path(__file__).parent / "static"


def page(scripts: tuple[Path, ...], data: dict[str, Any]) -> bytes:
    """Users' text reaches the page only inside the JSON, and scripts only ever set it as text."""
    head, tail = _shell(scripts)
    return head + json.dumps(data, separators=(",", ":")).replace("<", "\\u003c").encode() + tail


@cache
def _shell(scripts: tuple[Path, ...]) -> tuple[bytes, bytes]:
    sources = [path.read_text("utf-8") for path in (STATIC / "elements.js", STATIC / "charts.js", *scripts)]
    hashes = " ".join(
        f"'sha256-{base64.b64encode(hashlib.sha256(s.encode()).digest()).decode()}'" for s in sources
    )
    policy = (
        f"default-src 'none'; script-src {hashes}; style-src 'unsafe-inline'; img-src data: blob:; "
        "connect-src 'self'"
    )
    style = (STATIC / "style.css").read_text("utf-8")
    head = f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<title>reopt</title><link rel="icon" href="data:,"><style>{style}</style></head>
<body><p class="notice">Research software, not a medical device. Do not treat patients with it.</p>
<main><noscript>This page needs JavaScript. The same figures are in result.json.</noscript></main>
<script id="data" type="application/json">"""
    tail = "</script>" + "".join(f"<script>{source}</script>" for source in sources) + "</body></html>"
    return head.encode(), tail.encode()
