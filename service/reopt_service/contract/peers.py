"""The node file: who may send to us, and where plans go."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field, IPvAnyAddress

from reopt import datafile
from reopt.datafile import Section

Title = Annotated[
    str, Field(pattern=r"^[\x21-\x5b\x5d-\x7e]([\x20-\x5b\x5d-\x7e]{0,14}[\x21-\x5b\x5d-\x7e])?$")
]


class Sender(Section):
    ae_title: Title
    address: IPvAnyAddress


class Destination(Section):
    ae_title: Title
    host: str
    port: int = Field(ge=1, le=65535)


class NodeSettings(Section):
    format: Literal[1] = 1
    ae_title: Title = "REOPT"
    port: int = Field(11112, ge=0, le=65535)
    senders: tuple[Sender, ...] = ()
    destination: Destination | None = None
    quiet_seconds: float = Field(3, ge=0.2, le=600)  # a patient's files are taken as whole after this silence
    idle_seconds: float = Field(60, ge=0.5, le=3600)  # an association that is silent this long is closed


def load_node(path: Path) -> NodeSettings:
    return datafile.load(NodeSettings, path.resolve(), path.parent / "none built in")
