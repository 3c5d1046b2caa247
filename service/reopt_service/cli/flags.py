"""The library names its arguments, in backticks. On the command line they are flags."""

import re

_FLAGS = {
    "series": "--series",
    "structure_set": "--structure-set",
    "beams_from": "--beams-from",
    "machine": "--machine",
    "beams": "--beams",
    "plan": "--plan",
    "acknowledge": "--acknowledge",
    "findings_seen": "--findings-seen",
    "date": "--date",
    "reason": "--reason",
    "fractions": "--fractions",
    "contour_files": "--contours",
    "from_result": "--from",
}


def as_flags(text: str) -> str:
    text = re.sub(r"`roles=\{'(\w+)': NAME\}`", r"--roi \1=NAME", text)
    return re.sub(r"`(\w+)`", lambda found: _FLAGS.get(found[1], found[0]), text)
