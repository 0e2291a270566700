import plaitdb
import pytest


@pytest.fixture
def pages(con):
    con.execute('CREATE MAP TABLE "Pages" WITH (versions = 2)')
    pages = con.map_table('"Pages"')
    for row, column, time in [("b", "x", 1), ("b", "x", 4), ("b", "x", 2), ("a'", "y", 3)]:
        pages.put(row, column, time, f"v{time}")
    return pages


def test_a_cell_keeps_its_newest_versions(pages):
    pages.put("b", "x", 4, "again")
    assert pages.get("b", "x") == [("b", "x", 4, "again"), plaitdb.Map("b", "x", 2, "v2")]
    assert pages.get("b", "y") == []
    assert [pages.delete("b", "x", 2), pages.delete("b", None), pages.delete("b", "x")] == [1, 0, 1]
    assert [found.row for found in pages.scan()] == ["a'"]


def test_scans_filter_and_order(pages):
    def times(*filters, **more):
        return [found.timestamp for found in pages.scan(*filters, **more)]

    assert (times(), times(order=2), times(order=5)) == ([3, 2, 4], [2, 4, 3], [2, 3, 4])
    assert (times("a'"), times(("a", "b"), "x"), times(column=("y", None))) == ([3], [2, 4], [3])
    assert (times(timestamp=(None, 3)), times(value="v4")) == ([3, 2], [4])
    for wrong in [{"order": 6}, {"row": ("a",)}]:
        with pytest.raises(ValueError):
            pages.scan(**wrong)


def test_maps_share_the_connection_s_transaction(con, pages):
    with pytest.raises(KeyError), con.transaction():
        pages.put("c", "x", 1, "gone")
        assert len(pages.get("c", "x")) == 1
        raise KeyError
    assert pages.get("c", "x") == []
    with pytest.raises(plaitdb.ProgrammingError, match="missing"):
        con.map_table("missing")
