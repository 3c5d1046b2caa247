"""Events gain details, such as what arrived at a destination, and edits the time of their saving.

Results gain a brief, and cases their patient's name, from which lists are made.
"""

import json

import sqlalchemy as sa
from alembic import op

from reopt_service.store.brief import brief_of

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    op.add_column("events", sa.Column("details", sa.Text, nullable=False, server_default="{}"))
    op.add_column("edits", sa.Column("saved_at", sa.String(32), nullable=False, server_default=""))
    op.add_column("entries", sa.Column("brief", sa.Text, nullable=False, server_default=""))
    op.add_column("cases", sa.Column("patient_name", sa.Text, nullable=False, server_default=""))
    _fill(op.get_bind())


def _fill(connection: sa.Connection) -> None:
    results = connection.execute(sa.text("SELECT case_key, name FROM entries WHERE kind = 'fraction'"))
    one = "WHERE case_key = :case_key AND kind = 'fraction' AND name = :name"
    for row in results.mappings().all():
        brief = brief_of(
            connection.execute(sa.text(f"SELECT answer FROM entries {one}"), dict(row)).scalar_one()
        )
        connection.execute(sa.text(f"UPDATE entries SET brief = :brief {one}"), {**row, "brief": brief})
        if name := json.loads(brief).get("patient_name"):
            named = sa.text("UPDATE cases SET patient_name = :name WHERE key = :key")
            connection.execute(named, {"name": name, "key": row["case_key"]})
