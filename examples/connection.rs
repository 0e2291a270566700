//! A `Connection` runs all of Plait's SQL. Each statement is durable when it returns.

use plaitdb::datafusion::arrow::util::pretty::print_batches;
use plaitdb::{Database, Outcome, SqlState};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let directory = tempfile::tempdir()?;
    let database = Database::open(directory.path())?;
    let connection = database.connect();

    connection
        .execute(
            "CREATE TABLE stock (item varchar(20) PRIMARY KEY, count integer NOT NULL, price numeric(8,2));
             INSERT INTO stock VALUES ('bolt', 500, 0.10), ('hinge', 40, 2.75), ('latch', 0, 4.20)",
        )
        .await?;
    let changed = connection
        .execute("UPDATE stock SET price = price * 1.1 WHERE count > 0")
        .await?;
    assert_eq!(changed, 2);

    // A statement that fails changes nothing, and says why with PostgreSQL's code.
    let refused = connection
        .execute("INSERT INTO stock VALUES ('nail', 9, 0.02), ('bolt', 1, 0.10)")
        .await;
    assert!(refused.is_err_and(|error| error.sqlstate() == SqlState::UNIQUE_VIOLATION));

    database.close().await?;
    let connection = Database::open(directory.path())?.connect();
    assert_eq!(connection.execute("SELECT * FROM stock").await?, 3);

    // `query` collects a result; `run` streams it.
    if let Outcome::Rows(mut rows) = connection
        .run("SELECT item, count * price AS worth FROM stock ORDER BY 1")
        .await?
    {
        while let Some(batch) = rows.next_batch().await? {
            print_batches(&[batch])?;
        }
    }
    Ok(())
}
