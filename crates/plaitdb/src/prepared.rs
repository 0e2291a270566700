//! A statement that is parsed once and run many times.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::ScalarValue;

use tokio::task::coop::consume_budget;

use crate::client::Client;
use crate::short::Shape;
use crate::{Outcome, Result};

/// Made by [`Connection::prepare`](crate::Connection::prepare), and run in that connection.
///
/// A parameter means what a literal of its type would. So a `&str` or `String` takes the type of
/// whatever it is compared with or stored in, as quoted text does, and is never read as SQL. The
/// statement follows changes to its tables.
///
/// ```
/// # #[tokio::main]
/// # async fn main() -> plaitdb::Result<()> {
/// # let connection = plaitdb::Database::open_in_memory()?.connect();
/// connection.execute("CREATE TABLE lamps (id integer PRIMARY KEY, room text, fitted date)").await?;
/// let add = connection.prepare("INSERT INTO lamps VALUES ($1, $2, $3)").await?;
/// add.execute(&[1.into(), "hall".into(), "2024-02-29".into()]).await?;
/// add.execute(&[2.into(), None::<&str>.into(), plaitdb::ScalarValue::Null]).await?;
///
/// let find = connection.prepare("SELECT room FROM lamps WHERE id = $1").await?;
/// assert_eq!(find.query(&[1.into()]).await?[0].num_rows(), 1);
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct Prepared {
    pub(crate) client: Arc<Client>,
    pub(crate) shape: Arc<Shape>,
}

impl Prepared {
    /// The highest `$n` in the statement.
    pub fn parameter_count(&self) -> usize {
        self.shape.template.parameter_count
    }

    /// Returns the number of rows that the statement changed or, if it is a query, found.
    pub async fn execute(&self, parameters: &[ScalarValue]) -> Result<u64> {
        consume_budget().await;
        match self.client.insert_again(&self.shape, parameters) {
            Ok(true) => Ok(1),
            Ok(false) => {
                self.client
                    .run_shape(&self.shape, parameters)
                    .await?
                    .count()
                    .await
            }
            Err(error) => self.client.failing(Err(error)).await,
        }
    }

    /// Collects the statement's rows, if it has any.
    pub async fn query(&self, parameters: &[ScalarValue]) -> Result<Vec<RecordBatch>> {
        self.run(parameters).await?.collect().await
    }

    /// A query's rows are streamed.
    pub async fn run(&self, parameters: &[ScalarValue]) -> Result<Outcome> {
        // The short path may never wait, and other tasks must get their turn.
        consume_budget().await;
        self.client.run_shape(&self.shape, parameters).await
    }
}

impl std::fmt::Debug for Prepared {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.debug_struct("Prepared")
            .field("parameter_count", &self.parameter_count())
            .finish_non_exhaustive()
    }
}
