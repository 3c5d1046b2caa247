"""Cases, their fractions and registrations, and deliveries."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def upgrade() -> None:
    op.create_table(
        "cases",
        sa.Column("key", sa.String(32), primary_key=True),
        sa.Column("case_id", sa.Text, nullable=False, unique=True),
        sa.Column("patient_id", sa.Text, nullable=False, index=True),
        sa.Column("details", sa.Text, nullable=False),
        sa.Column("blob", sa.Text, nullable=False),
    )
    op.create_table(
        "entries",
        sa.Column(
            "case_key", sa.String(32), sa.ForeignKey("cases.key", ondelete="CASCADE"), primary_key=True
        ),
        sa.Column("kind", sa.String(16), primary_key=True),
        sa.Column("name", sa.String(32), primary_key=True),
        sa.Column("request_id", sa.Text, unique=True),
        sa.Column("request_fingerprint", sa.String(64), nullable=False),
        sa.Column("caller", sa.Text, nullable=False),
        sa.Column("created_at", sa.String(32), nullable=False),
        sa.Column("answer", sa.Text, nullable=False),
        sa.Column("blob", sa.Text, nullable=False),
    )
    op.create_table(
        "deliveries",
        sa.Column(
            "case_key", sa.String(32), sa.ForeignKey("cases.key", ondelete="CASCADE"), primary_key=True
        ),
        sa.Column("fraction", sa.Integer, primary_key=True),
        sa.Column("session", sa.Text, nullable=False),
        sa.Column("plan", sa.String(16), nullable=False),
        sa.Column("caller", sa.Text, nullable=False),
        sa.Column("created_at", sa.String(32), nullable=False),
        sa.UniqueConstraint("case_key", "session"),
    )
