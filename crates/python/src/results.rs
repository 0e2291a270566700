//! A statement's rows: those that were read with it, and a tail that is read on demand.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;
use plaitdb::datafusion::arrow::array::RecordBatch;
use plaitdb::datafusion::arrow::datatypes::SchemaRef;
use plaitdb::internal::{DeclaredTypes, declared_types_of};
use plaitdb::{Completion, Error, Outcome, Rows, SqlState};

use crate::errors::{Fallible, Fault};
use crate::process::Unforked;
use crate::session::Session;
use crate::waiting::OnSignal;

/// A result up to this size is complete when its statement returns, and holds no snapshot.
const ROWS_READ_AHEAD: usize = 1 << 16;

#[derive(Default)]
pub(crate) struct Answer {
    /// `None` if the statement has no rows.
    pub columns: Option<(SchemaRef, DeclaredTypes)>,
    pub completion: Option<Completion>,
    pub batches: VecDeque<RecordBatch>,
    pub tail: Option<Tail>,
}

/// Reads until `batches` has gained `most` rows. Returns whether the rows have ended.
async fn read(
    rows: &mut Rows,
    batches: &mut VecDeque<RecordBatch>,
    most: usize,
) -> plaitdb::Result<bool> {
    let mut count = 0;
    while count < most {
        let Some(batch) = rows.next_batch().await? else {
            return Ok(true);
        };
        count += batch.num_rows();
        batches.extend((batch.num_rows() > 0).then_some(batch));
    }
    Ok(false)
}

impl Answer {
    /// Also gives the rows that are left.
    pub(crate) async fn read_ahead(outcome: Outcome) -> plaitdb::Result<(Self, Option<Rows>)> {
        let mut answer = Self::default();
        let mut rows = match outcome {
            Outcome::Rows(rows) => rows,
            Outcome::Done(completion) => {
                answer.completion = Some(completion);
                return Ok((answer, None));
            }
        };
        answer.columns = Some((rows.schema(), declared_types_of(&rows)));
        let has_ended = read(&mut rows, &mut answer.batches, ROWS_READ_AHEAD).await?;
        let count = answer
            .batches
            .iter()
            .map(|batch| batch.num_rows() as u64)
            .sum();
        answer.completion = has_ended.then(|| rows.completion(count));
        Ok((answer, (!has_ended).then_some(rows)))
    }

    /// Moves at least `most` rows of the tail, or all, to the batches. Call it without the GIL.
    pub(crate) fn extend(&mut self, most: usize) -> Fallible<()> {
        let Some(Tail(tail)) = &self.tail else {
            return Ok(());
        };
        let (session, unread) = tail.get()?;
        let mut unread = session.waiter.lock(unread)?;
        let wanted = if unread.batches.is_empty() || most == usize::MAX {
            most
        } else {
            0
        };
        unread.read(session, wanted)?;
        self.batches.append(&mut unread.batches);
        let has_ended = matches!(unread.rest, Rest::Ended);
        drop(unread);
        self.tail.take_if(|_| has_ended);
        Ok(())
    }

    /// Call it without the GIL.
    pub(crate) fn next_batch(&mut self) -> Fallible<Option<RecordBatch>> {
        if self.batches.is_empty() {
            self.extend(1)?;
        }
        Ok(self.batches.pop_front())
    }
}

/// It keeps its connection open.
pub(crate) struct Tail(Unforked<(Arc<Session>, Arc<Mutex<Unread>>)>);

impl Tail {
    pub(crate) fn new(session: Arc<Session>, unread: Arc<Mutex<Unread>>) -> Self {
        Self(Unforked::new((session, unread)))
    }
}

pub(crate) struct Unread {
    batches: VecDeque<RecordBatch>,
    rest: Rest,
}

enum Rest {
    Running(Rows),
    Ended,
    /// Kept, so that no later read can take part of a result for the whole.
    Failed(Error),
}

impl Unread {
    pub(crate) fn new(rows: Rows) -> Self {
        Self {
            batches: VecDeque::new(),
            rest: Rest::Running(rows),
        }
    }

    pub(crate) fn read(&mut self, session: &Session, most: usize) -> Fallible<()> {
        let rows = match &mut self.rest {
            Rest::Running(rows) => rows,
            Rest::Ended => return Ok(()),
            Rest::Failed(error) => return Err(error.clone().into()),
        };
        let (batches, check) = (&mut self.batches, session.waiter.alarms.watch());
        let reading = async {
            let mut reading = std::pin::pin!(read(rows, batches, most));
            // The monitor may have moved on to a later statement.
            std::future::poll_fn(|context| {
                check()?;
                reading.as_mut().poll(context)
            })
            .await
        };
        match session.waiter.wait(OnSignal::Abandon, reading) {
            Ok(false) => {}
            Ok(true) => self.rest = Rest::Ended,
            Err(fault) => {
                self.fail(match &fault {
                    Fault::Sql(error) => error.clone(),
                    Fault::Python(_) => SqlState::QUERY_CANCELED
                        .error("the query was stopped by an exception before its last row"),
                });
                return Err(fault);
            }
        }
        Ok(())
    }

    pub(crate) fn is_running(&self) -> bool {
        matches!(self.rest, Rest::Running(_))
    }

    pub(crate) fn fail(&mut self, error: Error) {
        if self.is_running() {
            self.rest = Rest::Failed(error);
        }
    }
}
