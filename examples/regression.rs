//! Fits a line to the rows of a cluster in one pass, with an aggregate that the workers are given.
//!
//! Each worker sends five sums in place of its rows. The workers share this process here; each
//! would be a program of its own that calls `Worker::start`.

use std::sync::Arc;

use plaitdb::datafusion::arrow::array::{ArrayRef, AsArray};
use plaitdb::datafusion::arrow::datatypes::{DataType, Float64Type};
use plaitdb::datafusion::common::{Result, ScalarValue};
use plaitdb::datafusion::logical_expr::{Accumulator, AggregateUDF, Volatility, create_udaf};
use plaitdb_cluster::{Coordinator, NodeOptions, Secret, Worker};

/// The number of points, and the sums of x, y, x² and xy.
#[derive(Debug, Default)]
struct Sums([f64; 5]);

impl Accumulator for Sums {
    fn update_batch(&mut self, columns: &[ArrayRef]) -> Result<()> {
        let [xs, ys] = [0, 1].map(|column| columns[column].as_primitive::<Float64Type>());
        for (x, y) in xs.iter().zip(ys).filter_map(|(x, y)| x.zip(y)) {
            self.0
                .iter_mut()
                .zip([1.0, x, y, x * x, x * y])
                .for_each(|(sum, term)| *sum += term);
        }
        Ok(())
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        Ok(self.0.map(ScalarValue::from).into())
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        for (sum, parts) in self.0.iter_mut().zip(states) {
            *sum += parts
                .as_primitive::<Float64Type>()
                .iter()
                .flatten()
                .sum::<f64>();
        }
        Ok(())
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        let [count, x, y, xx, xy] = self.0;
        let slope = (count * xy - x * y) / (count * xx - x * x);
        Ok(format!("y = {slope:.2} x + {:.2}", (y - slope * x) / count).into())
    }

    fn size(&self) -> usize {
        size_of::<Self>()
    }
}

fn fit_line() -> AggregateUDF {
    let (arguments, state) = (vec![DataType::Float64; 2], vec![DataType::Float64; 5]);
    create_udaf(
        "fit_line",
        arguments,
        Arc::new(DataType::Utf8),
        Volatility::Immutable,
        Arc::new(|_| Ok(Box::<Sums>::default())),
        Arc::new(state),
    )
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let directory = tempfile::tempdir()?;
    let options = NodeOptions::new(Secret::from_file_or_new(directory.path().join("secret"))?);
    let coordinator = Coordinator::start(
        directory.path().join("coordinator"),
        Some(2),
        options.clone(),
    )
    .await?;
    let (address, mut workers) = (coordinator.address().to_string(), Vec::new());
    for name in ["one", "two"] {
        workers.push(
            Worker::start(
                directory.path().join(name),
                &address,
                options.clone().aggregate(fit_line()),
            )
            .await?,
        );
    }
    coordinator.wait_for_workers().await;
    coordinator
        .database()
        .connect()
        .execute(
            "CREATE TABLE points AS
         SELECT i / 1000::float8 AS x, 3 * (i / 1000::float8) + 7 + sin(i) AS y
         FROM generate_series(1, 100000) AS series (i) DISTRIBUTED RANDOMLY",
        )
        .await?;

    let context = coordinator.session_context();
    context.register_udaf(fit_line());
    let fitted = context
        .sql("SELECT fit_line(x, y) AS line FROM points")
        .await?;
    fitted.clone().explain(false, false)?.show().await?;
    let line = fitted.collect().await?[0]
        .column(0)
        .as_string::<i32>()
        .value(0)
        .to_owned();
    println!("{line}");
    assert_eq!(line, "y = 3.00 x + 7.00");

    coordinator.stop().await?;
    for worker in workers {
        worker.stop().await?;
    }
    Ok(())
}
