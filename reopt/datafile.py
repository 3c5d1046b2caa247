"""Reading the TOML files that users write, protocols and machines, with errors that they can act on."""

import codecs
import difflib
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import tomli_w
from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from reopt.errors import InputError

MAX_BYTES = 1 << 20


class Section(BaseModel):
    """A table of a data file: immutable, finite, and intolerant of keys that it does not know."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _suggest_nearest_key(cls, table: Any) -> Any:
        for key in table if isinstance(table, dict) else ():
            if key not in cls.model_fields:
                nearest = difflib.get_close_matches(str(key).lower(), cls.model_fields, n=1)
                hint = f"did you mean {nearest[0]!r}?" if nearest else f"use {', '.join(cls.model_fields)}"
                raise ValueError(f"unknown key {key!r}; {hint}")
        return table

    @classmethod
    def based_on(cls, base: Mapping[str, Any], changes: Mapping[str, Any], name: str = "") -> dict[str, Any]:
        """The table that a file means which gives these changes to another."""
        return merged(base, changes)


Model = TypeVar("Model", bound=Section)


def built_in(folder: Path) -> list[str]:
    return sorted(path.stem for path in folder.glob("*.toml"))


def load(model: type[Model], name_or_path: str | Path, folder: Path) -> Model:
    """A built-in file by name, or the user's by path."""
    kind = model.__name__.lower()
    path = folder / f"{name_or_path}.toml" if name_or_path in built_in(folder) else Path(name_or_path)
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(
            f"The {kind} {str(name_or_path)!r} is neither built in ({', '.join(built_in(folder))}) "
            f"nor a readable file: {error.strerror}."
        ) from None
    return parse(model, content, folder, source=f"The {kind} file {path.name!r}")


def parse(model: type[Model], content: bytes | str, folder: Path, source: str) -> Model:
    return validate(model, _table(model, content, folder, source), source)


def validate(model: type[Model], table: Mapping[str, Any], source: str) -> Model:
    try:
        return model.model_validate(table)
    except ValidationError as error:
        problems = []
        for problem in error.errors():
            where = ".".join(str(part + 1 if isinstance(part, int) else part) for part in problem["loc"])
            message = problem["msg"].removeprefix("Value error, ")
            message = (
                "only these are allowed here: printable ASCII without a backslash, up to 16"
                if problem["type"] == "string_pattern_mismatch"
                else message
            )
            if isinstance(problem["input"], int | float | str) and problem["type"] != "value_error":
                message += f", not {problem['input']!r}"
            problems.append(f"{where}: {message}" if where else message)
        raise InputError(f"{source} is not valid. " + "; ".join(problems)) from None


def to_toml(section: Section) -> str:
    """Whole, so that it reads back the same whatever becomes of the built-in files."""
    return tomli_w.dumps(section.model_dump(mode="json", exclude_none=True))


def merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Tables merge key by key; anything else, a list too, is replaced whole."""
    table = dict(base)
    for key, value in changes.items():
        both_tables = isinstance(value, Mapping) and isinstance(table.get(key), Mapping)
        table[key] = merged(table[key], value) if both_tables else value
    return table


def decode(content: bytes) -> str:
    """Text as editors save it: UTF-8, what a byte-order mark declares, or else the code page of Windows."""
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    else:
        encoding = "utf-16" if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    try:
        text = content.decode(encoding)
    except UnicodeError:
        if encoding != "utf-8-sig":
            raise
        text = content.decode("cp1252")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _table(model: type[Section], content: bytes | str, folder: Path, source: str) -> dict[str, Any]:
    if len(content) > MAX_BYTES:
        raise InputError(f"{source} is larger than the limit of {MAX_BYTES} bytes.")
    try:
        text = decode(content if isinstance(content, bytes) else content.encode())
        if "\0" in text:
            raise UnicodeError
        table = tomllib.loads(text)
    except UnicodeError:
        raise InputError(f"{source} is not UTF-8 text. Save it as UTF-8.") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"{source} is not valid TOML: {error}. Text needs straight quotes, and numbers a decimal point."
        ) from None
    base = table.pop("based_on", None)
    if base is None:
        return table
    if base not in built_in(folder):
        raise InputError(f"{source} is based on {base!r}, which is none of {', '.join(built_in(folder))}.")
    return model.based_on(_table(model, (folder / f"{base}.toml").read_bytes(), folder, source), table, base)
