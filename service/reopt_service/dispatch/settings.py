"""The server's settings. Each is a flag of `reopt serve`, and an environment variable REOPT_NAME."""

import ipaddress
from pathlib import Path
from typing import Any, Literal, TypeVar

from platformdirs import user_data_path
from pydantic import Field, FilePath, SecretStr, ValidationError
from pydantic_settings import BaseSettings, SettingsConfigDict

from reopt.errors import InputError


class StoreSettings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="REOPT_", env_ignore_empty=True, frozen=True)

    store: Path = Field(default_factory=lambda: user_data_path("reopt"))
    database_url: SecretStr | None = None
    verify: Literal["off", "after", "require"] = "off"

    @property
    def url(self) -> str | None:
        return self.database_url.get_secret_value() if self.database_url else None


class Settings(StoreSettings):
    host: str = "127.0.0.1"
    port: int = Field(50051, ge=0, le=65535)
    http_port: int = Field(9464, ge=0, le=65535)
    http_names: str = ""  # besides the host, the names under which browsers reach it, with commas between
    workers: int = Field(2, ge=1, le=64)
    queue: int = Field(16, ge=0, le=1000)
    cache_mb: int = Field(2048, ge=0)
    max_call_seconds: float = Field(600, gt=0)
    drain_seconds: float = Field(30, ge=0)
    tls_certificate: FilePath | None = None
    tls_key: FilePath | None = None
    client_ca: FilePath | None = None
    callers: FilePath | None = None
    insecure: bool = False
    node: FilePath | None = None

    def require_safe(self) -> None:
        if bool(self.tls_certificate) != bool(self.tls_key):
            raise InputError("TLS needs both --tls-certificate and --tls-key.")
        if self.client_ca and not (self.tls_certificate and self.callers):
            raise InputError(
                "--client-ca needs TLS, and a --callers file that gives each certificate its role."
            )
        if not (is_loopback(self.host) or self.insecure or (self.tls_certificate and self.callers)):
            raise InputError(
                f"{self.host} can be reached from other machines. Give --tls-certificate, "
                "--tls-key and --callers, "
                "or --insecure to let anyone there read and change patients' plans."
            )

    @property
    def bracketed_host(self) -> str:
        return f"[{self.host}]" if ":" in self.host else self.host


Kind = TypeVar("Kind", bound=StoreSettings)


def settings_from(**flags: Any) -> Settings:
    return read_settings(Settings, **flags)


def read_settings(kind: type[Kind], **flags: Any) -> Kind:
    """Flags that were given win over the environment."""
    try:
        return kind(**{name: value for name, value in flags.items() if value is not None})
    except ValidationError as error:
        problems = (
            f"--{str(problem['loc'][0]).replace('_', '-')}: {problem['msg']}" for problem in error.errors()
        )
        raise InputError("; ".join(problems)) from None


def is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return False
