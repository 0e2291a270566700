//! The simple query: a script, whose statements are one transaction unless they say otherwise.

use std::sync::Arc;

use plaitdb::internal::{apart, split_statements};
use plaitdb::{Outcome, Result};

use super::Backend;
use super::results::{Formats, Output};
use super::statement::Kind;
use super::wire::{Fields, utf8};
use crate::service::check_statement_size;

impl Backend {
    pub(super) async fn query(&mut self, mut fields: Fields) -> Result<()> {
        let script: Arc<str> = utf8(&fields.terminated()?)?.into();
        check_statement_size(&script)?;
        self.named.remove("");
        self.portals.remove("");
        self.source = Some((script.clone(), 0));
        let _running = self.service.watch(&self.connection, script.clone());
        if !script.trim_end().trim_end_matches(';').contains(';') {
            self.run_text(&script, false).await?;
            return self.commit_implicit().await;
        }
        let is_foreign = |sql: &str| matches!(Kind::of(sql), Ok(Kind::Copy(_)));
        let ranges = apart(&self.connection, || split_statements(&script, is_foreign))?;
        if ranges.is_empty() {
            self.wire.send(b'I', |_| {});
        }
        for range in &ranges {
            self.source = Some((script.clone(), range.start));
            self.run_text(&script[range.clone()], ranges.len() > 1)
                .await?;
        }
        self.commit_implicit().await
    }

    async fn run_text(&mut self, sql: &str, has_company: bool) -> Result<()> {
        let kind = Kind::of(sql)?;
        if has_company {
            self.begin_implicit(&kind)?;
        }
        if self.run_in_protocol(&kind).await? {
            return Ok(());
        }
        let completion = match self.wire.while_connected(self.connection.run(sql)).await? {
            Outcome::Done(completion) => Some(completion),
            Outcome::Rows(rows) => {
                let mut output = Output::new(rows, Formats::default(), None)?;
                output.describe(&mut self.wire)?;
                self.send_rows(&mut output, usize::MAX).await?
            }
        };
        completion
            .into_iter()
            .for_each(|completion| self.complete(&kind, completion));
        Ok(())
    }

    /// Returns false if the statement is for the database to run.
    pub(super) async fn run_in_protocol(&mut self, kind: &Kind) -> Result<bool> {
        let completion = match kind {
            Kind::Empty => {
                self.wire.send(b'I', |_| {});
                return Ok(true);
            }
            Kind::Deallocate(name) if self.named.remove(name).is_some() => ("DEALLOCATE", None),
            Kind::Copy(request) if request.is_incoming => {
                ("COPY", Some(Box::pin(self.copy_in(request)).await?))
            }
            Kind::Copy(request) => ("COPY", Some(Box::pin(self.copy_out(request)).await?)),
            _ => return Ok(false),
        };
        self.complete(
            kind,
            plaitdb::internal::completion(completion.0, completion.1),
        );
        Ok(true)
    }
}
