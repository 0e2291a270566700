//! A scan of the servers as bytes. It has their URLs, and so no password.

use std::sync::Arc;

use datafusion::arrow::datatypes::Schema;
use datafusion::common::{DataFusionError, Result, plan_datafusion_err};
use datafusion_proto::protobuf;
use plaitdb_optimizer::internal::KeyFilterInput;
use prost::Message;
use serde::{Deserialize, Serialize};

use super::exec::{Outlook, RemoteScanExec};
use super::fragment::Fragment;
use super::{Host, Plan};
use crate::Snapshots;

#[derive(Serialize, Deserialize)]
struct Sent {
    fragment: Fragment,
    /// A protobuf message.
    schema: Vec<u8>,
    rows: usize,
    /// Each filter's number and column.
    key_filters: Vec<(u32, usize)>,
    /// For a cluster: its number of workers, and the snapshot on each server that is asked.
    shared: Option<(usize, Vec<String>)>,
}

fn damaged(cause: impl std::fmt::Display) -> DataFusionError {
    plan_datafusion_err!("the serialized scan of attached servers is damaged: {cause}")
}

impl RemoteScanExec {
    /// For workers, it needs the `snapshots` that it has taken.
    pub fn encode(&self, snapshots: Option<&Snapshots>, out: &mut Vec<u8>) -> Result<()> {
        let shared = self
            .host
            .workers()
            .zip(snapshots)
            .map(|(workers, snapshots)| {
                let ids = self
                    .fragment
                    .holders()
                    .iter()
                    .map(|server| snapshots.known_id(server));
                ids.collect::<Option<_>>()
                    .map(|ids| (workers.count(), ids))
                    .ok_or_else(|| damaged("a snapshot is missing"))
            });
        let sent = Sent {
            fragment: self.fragment.clone(),
            schema: protobuf::Schema::try_from(self.fragment.schema.as_ref())?.encode_to_vec(),
            rows: self.outlook.rows(),
            key_filters: self
                .key_filters
                .iter()
                .map(|input| (input.number(), input.column()))
                .collect(),
            shared: shared.transpose()?,
        };
        serde_json::to_writer(out, &sent).map_err(damaged)
    }

    /// On a `worker`, it reads only that one's servers.
    pub fn decode(bytes: &[u8], host: Arc<dyn Host>, worker: Option<usize>) -> Result<Plan> {
        let Sent {
            mut fragment,
            schema,
            rows,
            key_filters,
            shared,
        } = serde_json::from_slice(bytes).map_err(damaged)?;
        let schema = Arc::new(Schema::try_from(
            &protobuf::Schema::decode(&*schema).map_err(damaged)?,
        )?);
        let width = fragment.query.terms.len();
        if schema.fields().len() != width || key_filters.iter().any(|(_, column)| *column >= width)
        {
            return Err(damaged("its columns do not agree"));
        }
        fragment.schema = schema.clone();
        let assigned = shared.zip(worker).map(|((workers, ids), worker)| {
            let servers = fragment.holders().iter().zip(ids);
            servers
                .map(|(server, id)| {
                    (fragment.is_replicated || server.number.checked_rem(workers) == Some(worker))
                        .then_some(id)
                })
                .collect()
        });
        let mut scan = Self::new(host, fragment, Outlook::of_rows(&schema, rows as f64), true);
        scan.key_filters = key_filters
            .into_iter()
            .map(|(number, column)| KeyFilterInput::new(number, column, &schema))
            .collect();
        scan.assigned = assigned;
        Ok(Arc::new(scan))
    }
}
