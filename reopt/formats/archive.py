"""Frozen dataclasses of arrays as one .npz file: a JSON tree, and the arrays that it points to. No pickle.

The names of the stored classes' fields are therefore part of the format.
"""

import io
import json
import types
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from functools import cache
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

import numpy as np
from pydantic import BaseModel

from reopt.errors import InputError

FORMAT = 3  # each added fields to the one before, which read as their defaults
_SMALL = 1 << 16  # bytes: such float arrays, thousands of outlines among them, share one member

Stored = TypeVar("Stored")


class NewerFormat(InputError):
    def __init__(self, format: int) -> None:
        super().__init__(f"A stored file has format {format}, from a newer reopt. Upgrade reopt.")
        self.format = format


def pack(value: object, compress: bool = False) -> bytes:
    arrays: dict[str, Any] = {}
    pool, pooled = [np.empty(0)], 0

    def encode(value: Any) -> Any:
        nonlocal pooled
        if isinstance(value, np.ndarray) and value.dtype == float and value.nbytes < _SMALL:
            pool.append(value.ravel())
            pooled += value.size
            return {"$pool": pooled - value.size, "shape": value.shape}
        if isinstance(value, list | tuple):
            return [encode(each) for each in value]
        if isinstance(value, np.ndarray | bytes):
            name = f"array{len(arrays)}"
            arrays[name] = np.frombuffer(value, np.uint8) if isinstance(value, bytes) else value
            return {"$array": name}
        if isinstance(value, BaseModel):
            return value.model_dump(mode="json")
        if is_dataclass(value):
            return {each.name: encode(getattr(value, each.name)) for each in fields(value)}
        if isinstance(value, Mapping):
            return [[key, encode(each)] for key, each in value.items()]
        return value.item() if isinstance(value, np.generic) else value

    tree = json.dumps({"format": FORMAT, "value": encode(value)}).encode()
    buffer = io.BytesIO()
    write = np.savez_compressed if compress else np.savez
    write(buffer, tree=np.frombuffer(tree, np.uint8), pool=np.concatenate(pool), **arrays)
    return buffer.getvalue()


def unpack(kind: type[Stored], content: bytes) -> Stored:
    archive = np.load(io.BytesIO(content), allow_pickle=False)
    tree, pool = json.loads(archive["tree"].tobytes()), archive["pool"]
    if tree["format"] > FORMAT:
        raise NewerFormat(tree["format"])

    def decode(kind: Any, value: Any) -> Any:
        origin, arguments = get_origin(kind), get_args(kind)
        if value is None or isinstance(value, str | int | float):
            return value
        if isinstance(value, dict) and "$pool" in value:
            return pool[value["$pool"] :][: int(np.prod(value["shape"]))].reshape(value["shape"])
        if isinstance(value, dict) and "$array" in value:
            return archive[value["$array"]].tobytes() if kind is bytes else archive[value["$array"]]
        if origin is types.UnionType or type(None) in arguments:
            fitting: Any = (
                k
                for k in arguments
                if not hasattr(k, "__dataclass_fields__") or value.keys() <= _hints(k).keys()
            )
            return decode(next(fitting), value)
        if origin in (dict, Mapping):
            return {key: decode(arguments[1], each) for key, each in value}
        if origin:
            return tuple(decode(arguments[0], each) for each in value)
        if issubclass(kind, BaseModel):
            return kind.model_validate(value)
        return kind(**{name: decode(_hints(kind)[name], each) for name, each in value.items()})

    return decode(kind, tree["value"])


@cache
def _hints(kind: Any) -> dict[str, Any]:
    return get_type_hints(kind)
