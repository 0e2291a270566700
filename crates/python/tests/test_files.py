"""Importing files and taking backups."""

from contextlib import closing

import plaitdb
import pytest


def test_an_import_says_what_it_did_and_a_backup_gets_a_number(tmp_path):
    (tmp_path / "orders.csv").write_text("id;day\n1;03/04/2025\n")
    with closing(plaitdb.connect(tmp_path / "db")) as con:
        with pytest.raises(plaitdb.Error, match="03/04/2025"):
            con.import_files(tmp_path / "orders.csv")
        [imported] = con.import_files(tmp_path / "orders.csv", date_order="dmy")
        assert (imported.table, imported.rows, imported.rejected_rows) == ("orders", 1, 0)
        assert imported.created_columns[1] == "day date"
        assert con.execute("SELECT day::text FROM orders").fetchall() == [("2025-04-03",)]
        assert [con.backup(tmp_path / "backups").number for _ in range(2)] == [1, 2]


@pytest.mark.parametrize("freezing", [True, False])
def test_an_import_goes_into_segments_unless_freezing_is_off(tmp_path, freezing):
    (tmp_path / "many.csv").write_text("n\n" + "1\n" * 10_000)
    with closing(plaitdb.connect(tmp_path / "db", freezing=freezing)) as con:
        con.import_files(tmp_path / "many.csv")
        assert con.execute("SELECT segments > 0 FROM plait.storage").fetchall() == [(freezing,)]
