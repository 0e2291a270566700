"""SQLAlchemy over psycopg: creating tables, the ORM, and reflection."""

import re
from datetime import UTC, datetime
from decimal import Decimal
from uuid import UUID, uuid4

import pytest
import sqlalchemy as sa
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column, relationship


class Base(DeclarativeBase):
    pass


class Author(Base):
    __tablename__ = "authors"

    id: Mapped[int] = mapped_column(primary_key=True)
    name: Mapped[str] = mapped_column(sa.String(40), unique=True)
    token: Mapped[UUID] = mapped_column(default=uuid4)
    added: Mapped[datetime] = mapped_column(
        sa.DateTime(timezone=True), server_default=sa.func.now()
    )
    books: Mapped[list["Book"]] = relationship(cascade="all, delete-orphan", order_by="Book.title")


class Book(Base):
    __tablename__ = "books"
    __table_args__ = (sa.CheckConstraint("price >= 0", name="price_is_not_negative"),)

    id: Mapped[int] = mapped_column(sa.BigInteger, sa.Sequence("book_numbers"), primary_key=True)
    author_id: Mapped[int] = mapped_column(sa.ForeignKey("authors.id"), index=True)
    title: Mapped[str]
    price: Mapped[Decimal] = mapped_column(sa.Numeric(6, 2))


def engine_for(server):
    return sa.create_engine(
        "postgresql+psycopg://",
        creator=lambda: server.connect(autocommit=False),
        pool_pre_ping=True,
    )


@pytest.fixture(scope="module")
def engine(shop):
    engine = engine_for(shop)
    yield engine
    engine.dispose()


@pytest.fixture(scope="module")
def inspector(engine):
    return sa.inspect(engine)


@pytest.fixture
def session(engine):
    Base.metadata.create_all(engine)
    with Session(engine) as session:
        yield session
    Base.metadata.drop_all(engine)


def test_create_all_and_drop_all_see_what_exists(engine):
    def existing():
        inspector = sa.inspect(engine)
        return inspector.has_table("books"), inspector.has_sequence("book_numbers")

    for _ in range(2):
        Base.metadata.create_all(engine)
    assert existing() == (True, True)
    Base.metadata.drop_all(engine)
    assert existing() == (False, False)


def test_orm_writes_and_reads(session):
    ada = Author(name="Ada", books=[Book(title=title, price=Decimal("9.50")) for title in "bac"])
    bo = Author(name="Bo", books=[Book(title="d", price=Decimal(1))])
    session.add_all([ada, bo])
    session.commit()
    assert (ada.id, bo.id) == (1, 2)
    assert abs(ada.added - datetime.now(UTC)).days == 0
    assert [book.title for book in ada.books] == ["a", "b", "c"]
    assert session.scalars(sa.select(Author).filter_by(token=bo.token)).one() is bo

    for book in ada.books:
        book.price += 1
    session.delete(bo)
    session.commit()
    totals = sa.select(Author.name, sa.func.sum(Book.price)).join(Book).group_by(Author.name)
    assert session.execute(totals.limit(5)).all() == [("Ada", Decimal("31.50"))]
    assert session.scalar(sa.select(sa.func.count()).select_from(Book)) == 3


def test_a_violation_rolls_back_to_a_savepoint(session):
    session.add(Author(name="Ada"))
    with pytest.raises(sa.exc.IntegrityError), session.begin_nested():
        session.add(Author(name="Ada"))
    session.add(Author(name="Bo"))
    session.commit()
    assert session.scalars(sa.select(Author.name).order_by(Author.name)).all() == ["Ada", "Bo"]


def test_isolation_levels_and_streamed_results(engine):
    with engine.connect() as connection:
        assert connection.default_isolation_level == "READ COMMITTED"
        connection.execution_options(isolation_level="SERIALIZABLE")
        assert connection.get_isolation_level() == "SERIALIZABLE"
        query = sa.text("SELECT id FROM orders ORDER BY id").execution_options(yield_per=2)
        assert list(connection.scalars(query).partitions(2)) == [[1, 2], [3]]


def test_reflects_names(inspector):
    assert {"archive", "public"} <= set(inspector.get_schema_names())
    assert sorted(inspector.get_table_names()) == ["customers", "lines", "orders"]
    assert inspector.get_table_names(schema="archive") == ["events"]
    assert inspector.get_view_names() == ["spending"]
    sequences = ["customers_id_seq", "orders_id_seq", "tickets"]
    assert sorted(inspector.get_sequence_names()) == sequences
    with pytest.raises(sa.exc.NoSuchTableError):
        inspector.get_columns("missing")


@pytest.mark.parametrize("schema", [None, "archive"])
def test_reflects_as_from_postgres(inspector, postgres_shop, schema):
    def plain(column):
        default = column["default"] and re.sub(r"::\w+", "", column["default"])
        return column | {"type": repr(column["type"]), "default": default}

    def reflect(inspector):
        columns = inspector.get_multi_columns(schema)
        return {
            "columns": {table: list(map(plain, columns[table])) for table in columns},
            "primary keys": inspector.get_multi_pk_constraint(schema),
            "foreign keys": inspector.get_multi_foreign_keys(schema),
            "indexes": inspector.get_multi_indexes(schema),
            "unique constraints": inspector.get_multi_unique_constraints(schema),
        }

    postgres = engine_for(postgres_shop)
    expected = reflect(sa.inspect(postgres))
    postgres.dispose()
    assert all(expected.values())
    assert reflect(inspector) == expected


def test_reflects_check_constraints(inspector):
    [check] = inspector.get_check_constraints("orders")
    assert check["name"] == "total_is_positive"
    assert re.sub(r"::\w+|[()]", "", check["sqltext"]) == "total > 0"


def test_reflects_a_view(inspector, db):
    assert [column["name"] for column in inspector.get_columns("spending")] == ["email", "spent"]
    spending = db.execute(inspector.get_view_definition("spending")).fetchall()
    assert min(spending) == ("ada@example.com", Decimal("20.00"))


def test_reflected_tables_join_by_their_keys(engine):
    metadata = sa.MetaData()
    orders = sa.Table("orders", metadata, autoload_with=engine)
    customers = metadata.tables["customers"]
    query = sa.select(customers.c.name, orders.c.tags).join(orders).where(orders.c.id == 1)
    with engine.connect() as connection:
        assert connection.execute(query).all() == [("Ada", ["gift", "two words", None])]
