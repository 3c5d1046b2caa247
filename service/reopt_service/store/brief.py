"""A result without its beams and histograms, which are nearly all of its size. Lists are made of these."""

import json


def brief_of(answer: str) -> str:
    result = json.loads(answer)
    scheduled = result.get("scheduled") and result["scheduled"] | {"dvhs": []}
    return json.dumps(result | {"beams": [], "dvhs": [], "scheduled": scheduled})
