"""Prints the JSON Schema of the messages that the pages read, so that `tsc` holds their scripts to it."""

import json
from typing import Any

from pydantic import TypeAdapter
from pydantic.json_schema import GenerateJsonSchema

from reopt_service.contract.results import CaseDetails, CasePage, Course, Result


class _AsSent(GenerateJsonSchema):
    def field_is_required(self, field: Any, total: bool) -> bool:
        return True

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def tuple_schema(self, schema: Any) -> dict[str, Any]:
        """In the words of draft 7, which json2ts reads."""
        found = super().tuple_schema(schema)
        return found | {"items": found["prefixItems"]} if "prefixItems" in found else found


if __name__ == "__main__":
    messages: TypeAdapter[Any] = TypeAdapter(Result | CaseDetails | CasePage | Course)
    print(json.dumps(messages.json_schema(mode="serialization", schema_generator=_AsSent)))
