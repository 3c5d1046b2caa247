"""Deliveries become events, beside approvals, sendings and withdrawals. Edited contours get a table."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    texts = ("session", "plan_uid", "date", "text", "basis", "caller")
    events = op.create_table(
        "events",
        sa.Column(
            "case_key", sa.String(32), sa.ForeignKey("cases.key", ondelete="CASCADE"), primary_key=True
        ),
        sa.Column("number", sa.Integer, primary_key=True),
        sa.Column("kind", sa.String(16), nullable=False),
        sa.Column("fraction", sa.Integer, nullable=False),
        sa.Column("plan", sa.String(16), nullable=False),
        *(sa.Column(name, sa.Text, nullable=False) for name in texts),
        sa.Column("created_at", sa.String(32), nullable=False),
    )
    op.create_table(
        "edits",
        sa.Column(
            "case_key", sa.String(32), sa.ForeignKey("cases.key", ondelete="CASCADE"), primary_key=True
        ),
        sa.Column("registration_id", sa.String(32), primary_key=True),
        sa.Column("revision", sa.Integer, nullable=False),
        sa.Column("caller", sa.Text, nullable=False),
        sa.Column("contours", sa.Text, nullable=False),
    )
    # A delivery had no date of its own: it gets the day, in UTC, on which it was recorded.
    given = (
        op.get_bind()
        .execute(sa.text("SELECT * FROM deliveries ORDER BY created_at, fraction"))
        .mappings()
        .all()
    )
    new = {"kind": "delivered", "plan_uid": "", "text": "", "basis": ""}
    op.bulk_insert(
        events, [{**row, **new, "number": n, "date": row["created_at"][:10]} for n, row in enumerate(given)]
    )
    op.drop_table("deliveries")
