"""Why an alert was resolved, the last alert with its cause, and which regime a regime was merged into.

Alerts that were resolved before this revision keep a null resolution, since it is not known.
"""

from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    op.execute("ALTER TABLE alerts ADD resolution text, ADD previous text, ADD last_seen timestamptz")
    op.execute("ALTER TABLE regimes ADD merged_into integer")
