//! The plans of the SimpleDB paper, built by hand: scan, filter, join, aggregate, insert and delete.

use std::error::Error;
use std::sync::Arc;

use plaitdb::Database;
use plaitdb::datafusion::arrow::util::pretty::print_batches;
use plaitdb::datafusion::datasource::provider_as_source;
use plaitdb::datafusion::functions_aggregate::expr_fn::count;
use plaitdb::datafusion::logical_expr::dml::InsertOp;
use plaitdb::datafusion::logical_expr::{DmlStatement, LogicalPlan, LogicalPlanBuilder, WriteOp};
use plaitdb::datafusion::prelude::{JoinType, col, lit};

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let context = Database::open_in_memory()?.session_context();
    context
        .sql("CREATE TABLE movie (id integer, year integer)")
        .await?;
    context
        .sql("CREATE TABLE casts (actor integer, movie integer)")
        .await?;
    let movie = provider_as_source(context.table_provider("movie").await?);
    let casts = provider_as_source(context.table_provider("casts").await?);
    let run = async |plan| context.execute_logical_plan(plan).await?.collect().await;

    for (name, table, tuples) in [
        ("movie", &movie, [[1, 1999], [2, 2004], [3, 2005]]),
        ("casts", &casts, [[10, 1], [10, 2], [11, 2]]),
    ] {
        let tuples = tuples.map(|tuple| tuple.map(lit).to_vec()).to_vec();
        let tuples = LogicalPlanBuilder::values(tuples)?;
        let names = table
            .schema()
            .fields()
            .iter()
            .map(|field| field.name().clone())
            .collect::<Vec<_>>();
        let tuples = tuples.project([
            col("column1").alias(&names[0]),
            col("column2").alias(&names[1]),
        ])?;
        run(LogicalPlanBuilder::insert_into(
            tuples.build()?,
            name,
            table.clone(),
            InsertOp::Append,
        )?
        .build()?)
        .await?;
    }

    let recent = LogicalPlanBuilder::scan("movie", movie.clone(), None)?
        .filter(col("year").gt(lit(2000)))?;
    let cast_sizes = (recent.clone())
        .join(
            LogicalPlanBuilder::scan("casts", casts, None)?.build()?,
            JoinType::Inner,
            (vec!["id"], vec!["movie"]),
            None,
        )?
        .aggregate([col("year")], [count(col("actor"))])?;
    print_batches(&run(cast_sizes.build()?).await?)?;

    // As in the paper, a delete takes the tuples that its child gives.
    let delete = DmlStatement::new(
        "movie".into(),
        movie,
        WriteOp::Delete,
        Arc::new(recent.build()?),
    );
    run(LogicalPlan::Dml(delete)).await?;
    assert_eq!(context.table("movie").await?.count().await?, 1);
    Ok(())
}
