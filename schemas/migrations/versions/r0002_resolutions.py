"""Why an alert was resolved. Those resolved before this revision keep a null, since it is not known."""

from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    op.execute("ALTER TABLE alerts ADD resolution text, ADD previous text, ADD last_seen timestamptz")
