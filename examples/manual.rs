//! The Rust in the README and the manual, with what it needs around it. A test keeps the two alike.

use plaitdb::datafusion::execution::SessionStateBuilder;
use plaitdb::datafusion::prelude::SessionContext;
use plaitdb::{
    Connection, Database, MapLayout, MapOrder, MapQuery, OpenOptions, TransactionOptions,
};

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error>>;

#[tokio::main]
async fn main() -> Result {
    let directory = tempfile::tempdir()?;
    std::env::set_current_dir(&directory)?;
    serving(readme().await?).await?;

    let database = OpenOptions::new()
        .memory_bytes(4 << 30)
        .threads(4)
        .open("data.plait")?;
    transactions(&database.connect()).await?;
    maps(&database.connect()).await?;
    optimizer().await
}

async fn readme() -> Result<Database> {
    let database = plaitdb::Database::open("shop.plait")?;
    let connection = database.connect();
    connection
        .execute("CREATE TABLE stock (item text PRIMARY KEY, price numeric(8,2))")
        .await?;
    connection
        .execute("INSERT INTO stock VALUES ('bolt', 0.10), ('hinge', 2.75)")
        .await?;

    database
        .session_context()
        .sql("SELECT sum(price) FROM stock")
        .await?
        .show()
        .await?;
    Ok(database)
}

async fn serving(database: Database) -> Result {
    let options = plaitdb_server::ServerOptions::new().flight("127.0.0.1:0".parse()?);
    let server = plaitdb_server::Server::start(&database, "shop.plait", options).await?;

    let url = format!(
        "plait://admin@{}",
        server.flight_address().ok_or("not listening")?
    );
    let password = std::fs::read_to_string("shop.plait/admin-password")?;
    let mut remote = plaitdb_client::Connection::connect(&url, Some(password.trim())).await?;
    let mut shared = plaitdb_server::open_shared("shop.plait", OpenOptions::new()).await?;

    assert_eq!(
        remote.execute("DELETE FROM stock WHERE price < 1").await?,
        1
    );
    assert_eq!(shared.execute("SELECT * FROM stock").await?, 1);
    remote.close().await?;
    shared.close().await?;
    server.stop().await;
    Ok(())
}

async fn transactions(connection: &Connection) -> Result {
    let tables = "CREATE TABLE carts AS SELECT 7 AS id; CREATE TABLE stock AS SELECT 'bolt' AS item, 5 AS count";
    connection.execute(tables).await?;

    let transaction = connection.transaction().await?; // or transaction_with(options)
    transaction
        .execute("DELETE FROM carts WHERE id = 7")
        .await?;
    transaction.commit().await?; // dropping it rolls back

    connection
        .retry(TransactionOptions::new(), || async {
            connection
                .execute("UPDATE stock SET count = count - 1 WHERE item = 'bolt'")
                .await
        })
        .await?;

    assert_eq!(connection.execute("SELECT * FROM carts").await?, 0);
    assert_eq!(
        connection
            .execute("SELECT * FROM stock WHERE count = 4")
            .await?,
        1
    );
    Ok(())
}

async fn maps(connection: &Connection) -> Result {
    connection.execute("CREATE MAP TABLE pages").await?;

    let pages = connection
        .map_table("pages")?
        .with_layout(MapLayout::ByColumn);
    pages.put("org.example", "title", 3, "Welcome").await?;
    let versions = pages.get("org.example", "title").await?; // from the newest
    let found = pages
        .scan(&MapQuery::new().rows("org."..="org/").order(MapOrder::TIME))
        .await?;
    pages.delete("org.example", "title", None).await?; // or Some(timestamp)

    assert_eq!(versions[0].value, "Welcome");
    assert_eq!(found, versions);
    assert!(pages.get("org.example", "title").await?.is_empty());
    Ok(())
}

async fn optimizer() -> Result {
    let builder = SessionStateBuilder::new().with_default_features();
    let context = SessionContext::from(plaitdb_optimizer::with_optimizer(builder).build());

    let join = "SELECT * FROM range(10) AS a JOIN range(5, 20) AS b USING (value)";
    assert_eq!(context.sql(join).await?.count().await?, 5);
    Ok(())
}
