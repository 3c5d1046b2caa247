"""Events gain details, such as what arrived at a destination. Edits gain the time of their saving."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    op.add_column("events", sa.Column("details", sa.Text, nullable=False, server_default="{}"))
    op.add_column("edits", sa.Column("saved_at", sa.String(32), nullable=False, server_default=""))
