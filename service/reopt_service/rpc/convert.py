"""Between protobuf messages and our own, whose fields have the same names."""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeVar

import numpy as np
from google.protobuf.descriptor import FieldDescriptor
from google.protobuf.message import Message
from pydantic import BaseModel

from reopt.errors import InputError
from reopt.formats.sources import Budget, Source
from reopt_service.contract.requests import Contours
from reopt_service.rpc import reopt_pb2 as pb

CHUNK_BYTES = 1 << 20
MAX_MESSAGE_BYTES = 64 << 20
DOMAIN = "reopt"

Wire = TypeVar("Wire", bound=Message)
Model = TypeVar("Model", bound=BaseModel)


def to_wire(kind: type[Wire], model: BaseModel) -> Wire:
    return kind(**_encoded(kind.DESCRIPTOR, model))


def from_wire(kind: type[Model], message: Message) -> Model:
    return kind.model_validate(_decoded(message))


def enum_name(prefix: str, word: str) -> Any:
    return f"{prefix}_{word}".upper()


def enum_word(enum: Any, number: int) -> Any:
    """The word "met" for STATUS_MET, and None for what is unspecified."""
    if number not in enum.values_by_number:
        raise InputError(f"{number} is no {enum.name} that this version knows.")
    return enum.values_by_number[number].name.partition("_")[2].lower() if number else None


def reason_of(kind: type) -> str:
    return re.sub(r"(?<!^)(?=[A-Z])", "_", kind.__name__).upper()


def contours_to_wire(contours: Contours) -> dict[str, pb.Contours]:
    return {
        role: pb.Contours(polygons=[pb.Polygon(points_mm=np.ravel(outline).tolist()) for outline in outlines])
        for role, outlines in contours.items()
    }


def contours_from_wire(contours: Mapping[str, pb.Contours]) -> Contours:
    for role, each in contours.items():
        if any(len(polygon.points_mm) % 3 for polygon in each.polygons):
            raise InputError(f"An outline of {role[:100]!r} does not list x, y and z for each of its points.")
    return {
        role: [np.array(p.points_mm).reshape(-1, 3) for p in contours[role].polygons]
        for role in sorted(contours)
    }


def chunks(files: Iterable[Source]) -> Iterator[pb.Chunk]:
    for file in files:
        for start in range(0, max(len(file.content), 1), CHUNK_BYTES):
            yield pb.Chunk(name=file.name, content=file.content[start : start + CHUNK_BYTES])


def joined(parts: Iterable[pb.Chunk]) -> list[Source]:
    files: list[tuple[str, bytearray]] = []
    budget = Budget()
    for part in parts:
        fresh = not files or files[-1][0] != part.name
        budget.spend(len(part.content) + len(part.name) + 64, files=fresh)
        if fresh:
            files.append((part.name, bytearray()))
        files[-1][1].extend(part.content)
    return [Source(name[:300], bytes(content)) for name, content in (files.pop(0) for _ in range(len(files)))]


def _encoded(descriptor: Any, model: object) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for name, value in vars(model).items():
        field = descriptor.fields_by_name[name]
        if isinstance(value, BaseModel):
            value = _encoded(field.message_type, value)
        elif isinstance(value, list) and field.message_type:
            value = [_encoded(field.message_type, each) for each in value]
        elif isinstance(value, dict):
            inner = field.message_type.fields_by_name["value"].message_type
            value = {key: _encoded(inner, each) for key, each in value.items()} if inner else value
        elif field.enum_type and value:
            value = enum_name(field.enum_type.name, value)
        values[name] = value
    return values


def _decoded(message: Any) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for field in message.DESCRIPTOR.fields:
        value = getattr(message, field.name)
        if field.has_presence and not message.HasField(field.name):
            value = None
        elif field.type == FieldDescriptor.TYPE_ENUM:
            value = enum_word(field.enum_type, value)
        elif isinstance(value, Mapping):
            value = {
                key: _decoded(value[key]) if isinstance(value[key], Message) else value[key]
                for key in sorted(value)
            }
        elif field.message_type:
            value = [_decoded(each) for each in value] if field.is_repeated else _decoded(value)
        elif field.is_repeated:
            value = list(value) or (
                None
                if field.name in ("couch_shift_mm", "couch_rotation_deg", "position_mm", "z_range_mm")
                else []
            )
        values[field.name] = value
    return values
