"""One HTML file with everything in it, which may load nothing from anywhere else."""

import base64
import hashlib
import json
from functools import cache
from html import escape
from pathlib import Path
from typing import Any

STATIC = Path(__file__).parent / "static"


def page(script: Path, data: dict[str, Any], title: str = "reopt", plain: str = "") -> bytes:
    """Users' text reaches the page inside the JSON, which scripts only ever set as text, or else escaped.

    `plain` is markup that stands until the script replaces it, and `title` also heads each printed page.

    Modules inherit the nonce of the script that imports them. It is a digest of the data, so the data cannot
    hold it, and the same data gives the same file.
    """
    content = json.dumps(data, separators=(",", ":")).replace("<", "\\u003c")
    nonce = hashlib.sha256(content.encode()).hexdigest()
    policy = (
        f"default-src 'none'; script-src 'nonce-{nonce}'; style-src 'unsafe-inline'; img-src data: blob:; "
        "connect-src 'self'; base-uri 'none'"
    )
    printed = "".join(each if each.isalnum() else f"\\{ord(each):x} " for each in title)
    return f"""<!doctype html>
<html lang="en" style="--printed: '{printed}'"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<title>{escape(title)}</title>
<link rel="icon" href="data:,"><style>{(STATIC / "style.css").read_text("utf-8")}</style>
<script type="importmap" nonce="{nonce}">{_import_map(script.parent)}</script></head>
<body><p class="notice">Research software, not a medical device. Do not treat patients with it.</p>
<main>{plain or "<noscript>This page needs JavaScript.</noscript>"}</main>
<script id="data" type="application/json">{content}</script>
<script type="module" nonce="{nonce}">import "{_specifier(script)}";</script></body></html>""".encode()


@cache
def _import_map(folder: Path) -> str:
    """The modules of a folder and of the report, each whole in a data URL."""
    imports = {}
    for path in sorted({*STATIC.glob("*.js"), *folder.glob("*.js")}):
        source = path.read_bytes() + f"//# sourceURL={_specifier(path)}".encode()
        imports[_specifier(path)] = f"data:text/javascript;base64,{base64.b64encode(source).decode()}"
    return json.dumps({"imports": imports})


def _specifier(module: Path) -> str:
    """report/static/charts.js is imported as "report/charts.js", here and in tsconfig.json."""
    return f"{module.parent.parent.name}/{module.name}"
