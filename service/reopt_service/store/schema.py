"""The tables, and opening a database at this version of them."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import sqlalchemy as sa

from reopt.errors import InputError

REVISION = "0003"

metadata = sa.MetaData()
cases = sa.Table(
    "cases",
    metadata,
    sa.Column("key", sa.String(32), primary_key=True),  # names the case's folder; users' ids never do
    sa.Column("case_id", sa.Text, nullable=False, unique=True),
    sa.Column("patient_id", sa.Text, nullable=False, index=True),
    sa.Column("details", sa.Text, nullable=False),
    sa.Column("blob", sa.Text, nullable=False),
    sa.Column("patient_name", sa.Text, nullable=False, server_default=""),
)
entries = sa.Table(
    "entries",
    metadata,
    sa.Column("case_key", sa.ForeignKey("cases.key", ondelete="CASCADE"), primary_key=True),
    # "fraction" for a result, "registration", "verification", "pareto", "phase" or "match"
    sa.Column("kind", sa.String(16), primary_key=True),
    sa.Column("name", sa.String(32), primary_key=True),  # a result's number, or a registration's id
    sa.Column("request_id", sa.Text, unique=True),
    sa.Column("request_fingerprint", sa.String(64), nullable=False),
    sa.Column("caller", sa.Text, nullable=False),
    sa.Column("created_at", sa.String(32), nullable=False),
    sa.Column("answer", sa.Text, nullable=False),  # JSON
    sa.Column("blob", sa.Text, nullable=False),
    sa.Column("brief", sa.Text, nullable=False, server_default=""),  # JSON, of a result
)
# The record of the course. Rows are only ever added.
events = sa.Table(
    "events",
    metadata,
    sa.Column("case_key", sa.ForeignKey("cases.key", ondelete="CASCADE"), primary_key=True),
    sa.Column("number", sa.Integer, primary_key=True),  # rising
    sa.Column("kind", sa.String(16), nullable=False),
    sa.Column("fraction", sa.Integer, nullable=False),  # the result's number
    sa.Column("plan", sa.String(16), nullable=False),
    sa.Column("session", sa.Text, nullable=False),  # the day: results on one image share it
    sa.Column("plan_uid", sa.Text, nullable=False),
    sa.Column("date", sa.Text, nullable=False),
    sa.Column("text", sa.Text, nullable=False),
    sa.Column("basis", sa.Text, nullable=False),  # of an approval: the state of the case that it holds for
    sa.Column("caller", sa.Text, nullable=False),
    sa.Column("created_at", sa.String(32), nullable=False),
    sa.Column("details", sa.Text, nullable=False, server_default="{}"),  # JSON
)
edits = sa.Table(
    "edits",
    metadata,
    sa.Column("case_key", sa.ForeignKey("cases.key", ondelete="CASCADE"), primary_key=True),
    sa.Column("registration_id", sa.String(32), primary_key=True),
    sa.Column("revision", sa.Integer, nullable=False),
    sa.Column("caller", sa.Text, nullable=False),
    sa.Column("contours", sa.Text, nullable=False),  # JSON: by role, outlines as flat lists of x, y, z
    sa.Column("saved_at", sa.String(32), nullable=False, server_default=""),
)


def open_database(url: str | sa.URL, if_empty: Callable[[], None]) -> sa.Engine:
    """Migrated to this version. One from a newer version is refused, untouched; `if_empty` may refuse too."""
    try:
        engine = sa.create_engine(url, pool_pre_ping=True, hide_parameters=True, max_overflow=40)
    except ImportError:
        raise InputError(
            "That database needs a driver. For PostgreSQL install the extra `postgres`."
        ) from None
    except (sa.exc.ArgumentError, ValueError):
        raise InputError(
            "The database URL cannot be read. It looks like postgresql+psycopg://USER@HOST/NAME."
        ) from None
    if engine.dialect.name == "sqlite":
        _take_over_transactions(engine)
    with engine.connect() as connection:
        current = _revision(connection)
    if current is None:
        if_empty()
    if current != REVISION:
        _migrate(engine)
    return engine


def _revision(connection: sa.Connection) -> str | None:
    if not sa.inspect(connection).has_table("alembic_version"):
        return None
    revision = connection.scalar(sa.text("SELECT version_num FROM alembic_version"))
    if revision and revision > REVISION:
        raise InputError(
            f"The store has format {revision}, from a newer reopt; "
            f"this one reads up to {REVISION}. Upgrade reopt."
        )
    return revision


def _migrate(engine: sa.Engine) -> None:
    from alembic import command, config

    with engine.execution_options(writing=True).begin() as connection:
        if engine.dialect.name == "postgresql":  # replicas may start together
            connection.execute(sa.text("SELECT pg_advisory_xact_lock(7265)"))
        settings = config.Config(attributes={"connection": connection})
        settings.set_main_option(
            "script_location", str(Path(__file__).parent / "migrations").replace("%", "%%")
        )
        command.upgrade(settings, REVISION)


def _take_over_transactions(engine: sa.Engine) -> None:
    """Python's driver begins transactions late, and none for a change of schema."""

    @sa.event.listens_for(engine, "connect")
    def configure(connection: Any, _: Any) -> None:
        connection.isolation_level = None
        for pragma in (
            "foreign_keys = ON",
            "busy_timeout = 30000",
            "synchronous = EXTRA",
            "secure_delete = ON",
        ):
            connection.execute(f"PRAGMA {pragma}")

    @sa.event.listens_for(engine, "begin")
    def begin(connection: sa.Connection) -> None:
        connection.exec_driver_sql(
            "BEGIN IMMEDIATE" if connection.get_execution_options().get("writing") else "BEGIN"
        )
