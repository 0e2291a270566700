"""An application's history of Alembic migrations, up and down, through Alembic's own command."""

import subprocess
import sys
import textwrap

import pytest
from servers import rows

ENVIRONMENT = """
    import sqlalchemy as sa
    from alembic import context

    metadata = sa.MetaData()
    sa.Table(
        "customers", metadata,
        sa.Column("id", sa.Integer, primary_key=True),
        sa.Column("email", sa.String(200), nullable=False, comment="Where bills go"),
        sa.Column("active", sa.Boolean, nullable=False, server_default=sa.true()),
        sa.Index("one_email", sa.text("lower(email)"), unique=True,
                 postgresql_where=sa.text("active")),
        comment="People who buy",
    )
    sa.Table(
        "orders", metadata,
        sa.Column("id", sa.Integer, sa.Identity(), primary_key=True),
        sa.Column("customer_id", sa.ForeignKey("customers.id", ondelete="CASCADE"), index=True),
        sa.Column("cents", sa.BigInteger, nullable=False),
        sa.Column("placed", sa.DateTime(timezone=True), server_default=sa.func.now()),
        sa.Column("status", sa.Enum("new", "paid", "sent", name="status"), nullable=False),
        sa.Column("euros", sa.BigInteger, sa.Computed("cents / 100", persisted=True)),
    )
    with sa.create_engine("postgresql+psycopg://").connect() as connection:
        context.configure(connection, target_metadata=metadata, transaction_per_migration=True)
        with context.begin_transaction():
            context.run_migrations()
"""
# Each is a step up, and the step down again.
HISTORY = [
    (
        """
        customers = op.create_table(
            "customers",
            sa.Column("id", sa.Integer, primary_key=True),
            sa.Column("mail", sa.String(50)),
            comment="People who buy",
        )
        op.create_table(
            "orders",
            sa.Column("id", sa.Integer, sa.Identity(), primary_key=True),
            sa.Column("customer_id", sa.Integer),
            sa.Column("cents", sa.Integer, nullable=False),
            sa.Column("placed", sa.DateTime(timezone=True), server_default=sa.func.now()),
            sa.Column("status", sa.Text),
        )
        op.bulk_insert(customers, [{"mail": " A@shop.test"}, {"mail": "a@shop.test"}])
        op.execute("INSERT INTO orders (customer_id, cents, status) "
                   "VALUES (1, 250, 'SENT'), (2, 5, NULL)")
        """,
        """
        op.drop_table("orders")
        op.drop_table("customers")
        """,
    ),
    (
        """
        op.alter_column("customers", "mail", new_column_name="email", type_=sa.String(200),
                        nullable=False, comment="Where bills go")
        op.add_column("customers", sa.Column("active", sa.Boolean, nullable=False,
                                             server_default=sa.true()))
        op.alter_column("orders", "cents", type_=sa.BigInteger)
        op.create_foreign_key("buyer", "orders", "customers", ["customer_id"], ["id"],
                              ondelete="CASCADE")
        op.add_column("orders", sa.Column("euros", sa.BigInteger,
                                          sa.Computed("cents / 100", persisted=True)))
        """,
        """
        op.drop_column("orders", "euros")
        op.drop_constraint("buyer", "orders")
        op.drop_column("customers", "active")
        op.alter_column("customers", "email", new_column_name="mail", nullable=True, comment=None)
        """,
    ),
    (
        """
        op.execute("UPDATE customers SET email = btrim(email)")
        op.execute(
            "UPDATE customers c SET active = false WHERE EXISTS "
            "(SELECT 1 FROM customers o WHERE lower(o.email) = lower(c.email) AND o.id > c.id)"
        )
        op.create_index("one_email", "customers", [sa.text("lower(email)")], unique=True,
                 postgresql_where=sa.text("active"))
        op.create_index("ix_orders_customer_id", "orders", ["customer_id"])
        """,
        """
        op.drop_index("ix_orders_customer_id")
        op.drop_index("one_email")
        """,
    ),
    (
        """
        status = sa.Enum("new", "sent", name="status")
        status.create(op.get_bind(), checkfirst=True)
        op.alter_column("orders", "status", type_=status, nullable=False,
                        postgresql_using="coalesce(lower(status), 'new')::status")
        """,
        """
        op.alter_column("orders", "status", type_=sa.Text, nullable=True)
        sa.Enum(name="status").drop(op.get_bind(), checkfirst=True)
        """,
    ),
    (
        """
        with op.get_context().autocommit_block():
            op.execute("ALTER TYPE status ADD VALUE 'paid' BEFORE 'sent'")
        op.execute("UPDATE orders SET status = 'paid' WHERE status = 'new'")
        """,
        """
        op.execute("UPDATE orders SET status = 'new' WHERE status = 'paid'")
        op.execute("ALTER TYPE status RENAME TO old_status")
        sa.Enum("new", "sent", name="status").create(op.get_bind())
        op.execute("ALTER TABLE orders ALTER COLUMN status TYPE status USING status::text::status")
        op.execute("DROP TYPE old_status")
        """,
    ),
]


@pytest.fixture
def alembic(server, tmp_path):
    (tmp_path / "alembic.ini").write_text("[alembic]\nscript_location = .\n")
    (tmp_path / "env.py").write_text(textwrap.dedent(ENVIRONMENT))
    (tmp_path / "versions").mkdir()
    for number, (up, down) in enumerate(HISTORY):
        before = f"step{number - 1}" if number else None
        (tmp_path / f"versions/step{number}.py").write_text(
            "import sqlalchemy as sa\nfrom alembic import op\n"
            f"revision, down_revision = 'step{number}', {before!r}\n"
            f"def upgrade():{up}\ndef downgrade():{down}"
        )

    def run(*arguments):
        command = [sys.executable, "-m", "alembic", *arguments]
        done = subprocess.run(
            command, cwd=tmp_path, env=server.environment(), capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout + done.stderr

    return run


def test_the_history_runs_up_and_down(alembic, db):
    orders = """SELECT email, active, status, euros
                FROM orders JOIN customers c ON c.id = customer_id ORDER BY status"""
    alembic("upgrade", "head")
    assert rows(db, orders) == [("a@shop.test", True, "paid", 0), ("A@shop.test", False, "sent", 2)]
    # It finds no difference between the tables, as reflected, and the models.
    alembic("check")
    alembic("downgrade", "step0")
    assert rows(db, "SELECT status FROM orders ORDER BY id") == [("sent",), ("new",)]
    alembic("downgrade", "base")
    assert rows(db, "SELECT tablename FROM pg_tables WHERE schemaname = 'public'") == [
        ("alembic_version",)
    ]
    assert rows(db, "SELECT * FROM pg_enum") == []
