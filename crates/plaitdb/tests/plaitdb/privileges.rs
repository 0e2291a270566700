use plaitdb::Database;

use crate::support::{number, run};

#[tokio::test]
async fn the_privileges_of_another_user_can_be_asked_for() {
    let connection = Database::open_in_memory().unwrap().connect();
    run(
        &connection,
        "CREATE USER ann; CREATE TABLE t (id integer); GRANT SELECT ON t TO ann",
    )
    .await;
    for (test, expected) in [
        ("has_table_privilege('t', 'insert')", 1),
        ("has_table_privilege('admin', 't', 'insert')", 1),
        ("has_table_privilege('ann', 't', 'insert')", 0),
        ("has_table_privilege('ann', 't', 'select')", 1),
        ("has_table_privilege(oid, 't', 'select')", 1),
        ("has_schema_privilege('ann', 'public', 'usage')", 1),
        ("has_schema_privilege('ann', 'public', 'create')", 0),
    ] {
        let sql = format!("SELECT count(*) FROM pg_roles WHERE rolname = 'ann' AND {test}");
        assert_eq!(number(&connection, &sql).await, expected, "{test}");
    }
    let unknown = connection
        .query("SELECT has_table_privilege('nobody', 't', 'select')")
        .await;
    assert_eq!(unknown.unwrap_err().sqlstate().code(), "42704");
}
