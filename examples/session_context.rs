//! A DataFusion `SessionContext` whose tables are Plait's: SQL, DataFrames, and joins with other data.

use std::sync::Arc;

use plaitdb::Database;
use plaitdb::datafusion::arrow::array::{ArrayRef, Int32Array, RecordBatch, StringArray};
use plaitdb::datafusion::dataframe::DataFrameWriteOptions;
use plaitdb::datafusion::functions_aggregate::expr_fn::sum;
use plaitdb::datafusion::prelude::{JoinType, col, lit};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let directory = tempfile::tempdir()?;
    let context = Database::open(directory.path())?.session_context();

    // As anywhere in DataFusion, a statement that changes rows runs when it is collected.
    context
        .sql("CREATE TABLE sales (id bigint PRIMARY KEY, shop integer, amount integer)")
        .await?;
    context
        .sql("INSERT INTO sales VALUES (1, 10, 250), (2, 10, 100), (3, 20, 75)")
        .await?
        .collect()
        .await?;
    context
        .sql("DELETE FROM sales WHERE amount < (SELECT avg(amount) / 1.5 FROM sales)")
        .await?
        .collect()
        .await?;

    let returns = context
        .sql("SELECT id + 10 AS id, 20 AS shop, amount / 5 AS amount FROM sales")
        .await?;
    returns
        .write_table("sales", DataFrameWriteOptions::new())
        .await?;

    // A registered table belongs to this context alone, and is not stored.
    let numbers: ArrayRef = Arc::new(Int32Array::from(vec![10, 20]));
    let towns: ArrayRef = Arc::new(StringArray::from(vec!["Ghent", "Turku"]));
    context.register_batch(
        "shops",
        RecordBatch::try_from_iter([("number", numbers), ("town", towns)])?,
    )?;
    let by_town = (context.table("sales").await?)
        .filter(col("amount").gt(lit(40)))?
        .join(
            context.table("shops").await?,
            JoinType::Inner,
            &["shop"],
            &["number"],
            None,
        )?
        .aggregate(vec![col("town")], vec![sum(col("amount")).alias("total")])?;
    by_town.show().await?;

    drop(context);
    let context = Database::open(directory.path())?.session_context();
    assert_eq!(context.table("sales").await?.count().await?, 4);
    assert!(!context.table_exist("shops")?);
    Ok(())
}
