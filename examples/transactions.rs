//! Transfers between accounts from several connections at once, with prepared statements.

use plaitdb::{Connection, Database, Result, SqlState, TextFormatter, TransactionOptions};

#[tokio::main]
async fn main() -> Result<()> {
    let database = Database::open_in_memory()?;
    let connection = database.connect();
    let create = "CREATE TABLE accounts (id serial PRIMARY KEY, cents bigint CHECK (cents >= 0))";
    connection.execute(create).await?;

    let transaction = connection.transaction().await?;
    let open = transaction
        .prepare("INSERT INTO accounts (cents) VALUES ($1)")
        .await?;
    for cents in [10_000, 10_000] {
        open.execute(&[cents.into()]).await?;
    }
    transaction.commit().await?;

    // Opposite transfers can deadlock. The loser is rolled back and run again.
    let (one, other) = (database.connect(), database.connect());
    tokio::try_join!(transfer(&one, 1, 2, 700), transfer(&other, 2, 1, 200))?;

    // The credit is undone along with the debit that fails.
    let overdrawn = transfer(&connection, 1, 2, 50_000).await;
    assert!(overdrawn.is_err_and(|error| error.sqlstate() == SqlState::CHECK_VIOLATION));

    let rows = connection
        .query("SELECT cents FROM accounts WHERE id = 2")
        .await?;
    let cents = TextFormatter::new(rows[0].column(0))?.text(0)?;
    assert_eq!(cents.as_deref(), Some("10500"));
    Ok(())
}

async fn transfer(connection: &Connection, from: i32, to: i32, cents: i64) -> Result<u64> {
    let add = connection
        .prepare("UPDATE accounts SET cents = cents + $2 WHERE id = $1")
        .await?;
    let both_sides = || async {
        add.execute(&[to.into(), cents.into()]).await?;
        add.execute(&[from.into(), (-cents).into()]).await
    };
    connection
        .retry(TransactionOptions::new(), both_sides)
        .await
}
