//! The statement behind an appender: an INSERT whose rows arrive through a channel.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::streaming::StreamingTable;
use datafusion::datasource::provider_as_source;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::LogicalPlanBuilder;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::PartitionStream;
use datafusion::sql::sqlparser::tokenizer::Span;
use futures::future::BoxFuture;
use futures::stream;
use parking_lot::Mutex;
use plaitdb_tables::{Access, TableDefinition};
use tokio::sync::mpsc::Receiver;

use super::Dispatcher;
use super::insert::Target;
use crate::Result;
use crate::client::Client;
use crate::outcome::supervised;

#[derive(Debug)]
struct Arrivals {
    schema: SchemaRef,
    batches: Mutex<Option<Receiver<RecordBatch>>>,
}

impl PartitionStream for Arrivals {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let batches = stream::unfold(self.batches.lock().take(), |batches| async {
            let mut batches = batches?;
            Some((Ok(batches.recv().await?), Some(batches)))
        });
        Box::pin(RecordBatchStreamAdapter::new(self.schema.clone(), batches))
    }
}

impl Client {
    /// Ends when the channel closes. It cannot be run again, as the batches are not kept.
    #[inline(never)]
    pub(crate) fn append(
        &self,
        table: Arc<TableDefinition>,
        schema: SchemaRef,
        batches: Receiver<RecordBatch>,
    ) -> BoxFuture<'_, Result<u64>> {
        let statement = async move {
            let names: Vec<_> = schema
                .fields()
                .iter()
                .map(|field| (field.name().clone(), Span::empty()))
                .collect();
            let is_by_position = names.len() == table.columns().len()
                && names
                    .iter()
                    .all(|(name, _)| table.position_of(name).is_err());
            let target = Target::new(table, if is_by_position { &[] } else { &names })?;
            let source = StreamingTable::try_new(
                schema.clone(),
                vec![Arc::new(Arrivals {
                    schema,
                    batches: Mutex::new(Some(batches)),
                })],
            )?;
            let rows =
                LogicalPlanBuilder::scan("appended", provider_as_source(Arc::new(source)), None)?
                    .build()?;

            let control = self.start(None)?;
            let scope = self.session().open(Access::WriteOnce, control.clone())?;
            let work = async {
                let attempt = Arc::new(scope.statement()?);
                let dispatcher = Dispatcher::new(self, attempt.clone(), Access::WriteOnce, &[]);
                let count = dispatcher
                    .write_planned(dispatcher.plan_store(&target, rows)?)
                    .await?
                    .count;
                attempt.finish_writes().await.map(|()| count)
            };
            let outcome = supervised(&control, self.apart.run(work)).await;
            scope.end(outcome).await
        };
        Box::pin(async move { self.failing(statement.await).await })
    }
}
