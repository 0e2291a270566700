//! Adds Plait, as one more catalog, to a `SessionContext` that is already configured.

use plaitdb::Database;
use plaitdb::datafusion::prelude::{SessionConfig, SessionContext};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let context = SessionContext::new_with_config(SessionConfig::new().with_batch_size(4096));
    context
        .sql("CREATE TABLE readings AS VALUES ('north', 21), ('south', 34), ('north', 27)")
        .await?;

    let directory = tempfile::tempdir()?;
    let database = Database::open(directory.path())?;
    database
        .connect()
        .execute("CREATE TABLE peaks (sensor text PRIMARY KEY, peak integer NOT NULL)")
        .await?;
    database.attach(&context, "store")?;

    for statement in [
        "INSERT INTO store.public.peaks SELECT column1, max(column2) FROM readings GROUP BY column1",
        "UPDATE store.public.peaks SET peak = peak + 1 WHERE sensor = 'south'",
        "SELECT * FROM store.public.peaks ORDER BY sensor",
    ] {
        context.sql(statement).await?.show().await?;
    }

    assert_eq!(
        database
            .connect()
            .execute("SELECT * FROM peaks WHERE peak IN (27, 35)")
            .await?,
        2
    );
    assert_eq!(context.copied_config().batch_size(), 4096);
    Ok(())
}
