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
        assert con.execute("SELECT day::text FROM orders").fetchall() == [("2025-04-03",)]
        assert [con.backup(tmp_path / "backups") for _ in range(2)] == [1, 2]
