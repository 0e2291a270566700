"""The dialect, and the tools that work through it."""

from datetime import UTC, datetime
from decimal import Decimal
from uuid import uuid4

import pandas as pd
import pytest
import sqlalchemy as sa
from sqlalchemy import orm


@pytest.fixture(params=["memory", "directory", "server"])
def engine(request, directory):
    url = {"memory": "plait://", "directory": f"plait:///{directory}?threads=2"}.get(request.param)
    if url is None:
        server = request.getfixturevalue("server")
        url = sa.make_url(server.url).set(password=server.password)
    engine = sa.create_engine(url)
    yield engine
    engine.dispose()


class Base(orm.DeclarativeBase):
    pass


class Shelf(Base):
    __tablename__ = "shelves"
    id = orm.mapped_column(sa.Integer, primary_key=True)
    label = orm.mapped_column(sa.String(20), unique=True)
    jars = orm.relationship("Jar", order_by="Jar.id")


class Jar(Base):
    __tablename__ = "jars"
    id = orm.mapped_column(sa.BigInteger, sa.Identity(start=5), primary_key=True)
    shelf_id = orm.mapped_column(sa.ForeignKey("shelves.id"), index=True)
    price = orm.mapped_column(sa.Numeric(6, 2))
    filled = orm.mapped_column(sa.DateTime(timezone=True))
    tag = orm.mapped_column(sa.Uuid)
    state = orm.mapped_column(sa.Enum("full", "empty", name="state"))


def test_the_orm(engine):
    Base.metadata.create_all(engine)
    values = {
        "price": Decimal("1.50"),
        "filled": datetime.now(UTC),
        "tag": uuid4(),
        "state": "full",
    }
    with orm.Session(engine) as session:
        session.add(Shelf(label="100% :top?", jars=[Jar(**values), Jar(), Jar(price=2)]))
        session.commit()
        session.add(Shelf(label="dropped"))
        session.flush()
        with pytest.raises(sa.exc.IntegrityError), session.begin_nested():
            session.add(Shelf(label="dropped"))
        session.rollback()
        [shelf] = session.scalars(sa.select(Shelf).order_by(Shelf.id).limit(5))
        assert (shelf.label, [jar.id for jar in shelf.jars]) == ("100% :top?", [5, 6, 7])
        assert {name: getattr(shelf.jars[0], name) for name in values} == values
    Base.metadata.drop_all(engine)
    assert sa.inspect(engine).get_table_names() == []


def test_reflection(engine):
    Base.metadata.create_all(engine)
    jars = sa.Table("jars", sa.MetaData(), autoload_with=engine)
    assert [column.name for column in jars.primary_key] == ["id"]
    assert (jars.c.id.identity.start, jars.c.price.type.scale) == (5, 2)
    assert [key.target_fullname for key in jars.foreign_keys] == ["shelves.id"]
    assert [[column.name for column in index.columns] for index in jars.indexes] == [["shelf_id"]]


def test_autocommit(engine):
    with engine.connect().execution_options(isolation_level="AUTOCOMMIT") as connection:
        connection.exec_driver_sql("CREATE TABLE t AS SELECT 1 AS n")
        connection.exec_driver_sql("VACUUM t")
    with engine.connect() as connection:
        connection.exec_driver_sql("DELETE FROM t")
    assert len(pd.read_sql("SELECT * FROM t", engine)) == 1


def test_pandas(engine):
    days = pd.to_datetime(["2024-01-01", None]).as_unit("us")
    frame = pd.DataFrame({"n": [1, 2], "A word": ["a", None], "f": [0.5, None], "day": days})
    for mode in ("fail", "replace"):
        assert frame.to_sql("kept", engine, index=False, if_exists=mode) == 2
    pd.testing.assert_frame_equal(pd.read_sql("kept", engine), frame, check_dtype=False)
    query = sa.text("SELECT n FROM kept WHERE n > :least")
    assert pd.read_sql(query, engine, params={"least": 1})["n"].tolist() == [2]


def test_jupysql(output_of):
    script = """
        import os
        os.environ["IPYTHONDIR"] = os.environ["HOME"] = os.getcwd()
        from IPython import InteractiveShell
        magic = InteractiveShell.instance().run_line_magic
        magic("load_ext", "sql")
        magic("sql", "plait:///db")
        magic("sql", "CREATE TABLE t AS SELECT 6 AS n")
        found = list(magic("sql", "SELECT n * 7 FROM t"))
        print(found, plaitdb.connect("db").sql("SELECT * FROM t").fetchall())
    """
    assert "[(42,)] [(6,)]" in output_of(script)[0]


def test_each_checkout_has_its_own_transaction(engine):
    pd.DataFrame({"a": [1]}).to_sql("t", engine)
    with engine.begin() as connection:
        connection.exec_driver_sql("INSERT INTO t VALUES (1, 2)")
        assert sa.inspect(engine).get_table_names() == ["t"]
    assert sorted(pd.read_sql("t", engine)["index"]) == [0, 1]


def test_enums_and_comments_are_created_and_reflected(engine):
    mood = sa.Column("mood", sa.Enum("sad", "glad", name="mood"), comment="How it went")
    days = sa.Table("days", sa.MetaData(), mood)
    days.create(engine)
    with engine.begin() as connection:
        connection.execute(days.insert(), [{"mood": "glad"}, {"mood": "sad"}])
        ordered = sa.select(mood).where(mood.in_(["sad", "glad"])).order_by(mood)
        assert connection.scalars(ordered).all() == ["sad", "glad"]
    [column] = sa.inspect(engine).get_columns("days")
    assert (column["type"].enums, column["comment"]) == (["sad", "glad"], "How it went")
