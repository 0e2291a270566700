//! Reads the rows that earlier stages have left, from this node's files or over the network.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::buffer::Buffer;
use datafusion::arrow::ipc::reader::StreamDecoder;
use datafusion::common::Result;
use futures::future::BoxFuture;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use plaitdb::Error;
use plaitdb_optimizer::internal::{KeySet, Received};
use plaitdb_tables::{decode, encode};
use serde_bytes::ByteBuf;

use super::files::{CHUNK_BYTES, JobFiles};
use super::planes::from_planes;
use crate::messages::{JobMessage, KeyParts, Keys, Node, Piece};

/// One is decoded while the next is on its way.
const CHUNKS_AT_ONCE: usize = 2;

/// The other nodes of a job.
pub(crate) trait Peers: Send + Sync {
    /// The error names a node that cannot be reached.
    fn ask(
        self: Arc<Self>,
        node: Node,
        message: Vec<u8>,
    ) -> BoxFuture<'static, Result<Vec<u8>, Error>>;
}

#[derive(Clone)]
pub(super) struct Source {
    pub job: u64,
    pub own: Node,
    pub files: Arc<JobFiles>,
    pub peers: Arc<dyn Peers>,
}

pub(super) struct Inputs {
    pub source: Source,
    pub pieces: BTreeMap<usize, Vec<Piece>>,
    pub shuffled_bytes: usize,
}

impl Received for Inputs {
    fn open(&self, stage: usize, partition: usize) -> Vec<BoxStream<'static, Result<RecordBatch>>> {
        let pieces = self
            .pieces
            .get(&stage)
            .into_iter()
            .flatten()
            .filter(|piece| piece.partition == partition);
        pieces
            .map(|piece| self.source.clone().rows(stage, *piece))
            .collect()
    }

    fn shuffled_bytes(&self) -> usize {
        self.shuffled_bytes
    }
}

impl Source {
    pub(super) async fn keys(
        &self,
        KeyParts {
            stage,
            position,
            parts,
        }: KeyParts,
    ) -> Result<Vec<(Node, KeySet)>> {
        let job = self.job;
        let get = |(node, keys): (Node, Keys)| async move {
            let bytes = match keys {
                Keys::Enclosed(bytes) => bytes,
                Keys::Held { .. } if node == self.own => {
                    self.files.held_keys(job, (stage, position))?
                }
                Keys::Held { .. } => {
                    self.fetch(
                        node,
                        JobMessage::FetchKeys {
                            job,
                            stage,
                            position,
                        },
                    )
                    .await?
                }
            };
            Ok((node, KeySet::decode(&bytes)?))
        };
        futures::future::try_join_all(parts.into_iter().map(get)).await
    }

    async fn fetch(&self, node: Node, message: JobMessage) -> Result<ByteBuf, Error> {
        decode(&self.peers.clone().ask(node, encode(&message)).await?)?
    }

    fn rows(self, stage: usize, piece: Piece) -> BoxStream<'static, Result<RecordBatch>> {
        let chunks = stream::iter((0..piece.bytes).step_by(CHUNK_BYTES))
            .map(move |offset| self.clone().chunk(stage, piece, offset));
        let start = (
            chunks.buffered(CHUNKS_AT_ONCE),
            StreamDecoder::new(),
            Buffer::default(),
        );
        let batches = stream::try_unfold(
            start,
            move |(mut chunks, mut decoder, mut rest)| async move {
                loop {
                    if let Some(batch) = decoder.decode(&mut rest)? {
                        let batch = if piece.has_planes {
                            from_planes(batch)?
                        } else {
                            batch
                        };
                        return Ok(Some((batch, (chunks, decoder, rest))));
                    }
                    match chunks.try_next().await? {
                        Some(chunk) => rest = Buffer::from_vec(chunk),
                        None => return Ok(decoder.finish().map(|()| None)?),
                    }
                }
            },
        );
        batches.boxed()
    }

    async fn chunk(
        self,
        stage: usize,
        Piece {
            node, file, bytes, ..
        }: Piece,
        offset: u64,
    ) -> Result<Vec<u8>, Error> {
        let (job, length) = (self.job, (bytes - offset).min(CHUNK_BYTES as u64) as usize);
        if node == self.own {
            tokio::task::consume_budget().await;
            return self.files.read(job, stage, file, offset, length);
        }
        self.fetch(
            node,
            JobMessage::Fetch {
                job,
                stage,
                file,
                offset,
                length,
            },
        )
        .await
        .map(ByteBuf::into_vec)
    }
}
