//! Bulk ingest: a stream of batches into a table, which it may create or replace.

use arrow_flight::sql::{CommandStatementIngest, TableExistsOption, TableNotExistOption};
use plaitdb::internal::{column_declarations, quote_identifier};
use plaitdb::{Result, SqlState};

use super::batches::malformed;
use super::line::Line;
use super::statements::Batches;

impl Line {
    pub(super) async fn ingest(
        &self,
        command: CommandStatementIngest,
        mut batches: Batches,
    ) -> Result<u64> {
        self.check_transaction(command.transaction_id.as_ref())?;
        if let Some(option) = command.options.keys().next() {
            return Err(SqlState::FEATURE_NOT_SUPPORTED
                .error(format!("the ingest option \"{option}\" is not supported")));
        }
        let (options, session) = (
            command.table_definition_options.unwrap_or_default(),
            self.connection.session(),
        );
        // A temporary table must not stand in for the stored one that is made here.
        let makes_table = options.if_not_exist() == TableNotExistOption::Create
            || options.if_exists() == TableExistsOption::Replace;
        let is_hidden = makes_table
            && session
                .resolve(&session.catalog(), &command.table)
                .is_temporary();
        let searched = session.searched_schemas(&session.catalog());
        let schema = match command
            .schema
            .as_deref()
            .filter(|schema| !schema.is_empty())
        {
            _ if command.temporary => Some("pg_temp"),
            None if is_hidden => searched.first().map(String::as_str),
            named => named,
        };
        let parts = [
            command.catalog.as_deref().filter(|_| schema.is_some()),
            schema,
        ]
        .into_iter()
        .flatten()
        .filter(|part| !part.is_empty());
        let name = parts
            .chain([command.table.as_str()])
            .map(quote_identifier)
            .collect::<Vec<_>>()
            .join(".");
        let work = async {
            let mut next = self.next_from_client(&mut batches).await?;
            let columns = next
                .as_ref()
                .ok_or_else(|| malformed("it has no schema"))?
                .schema();
            let create = |replaces| {
                Result::<_>::Ok(format!(
                    "CREATE {replaces}TABLE {name} ({})",
                    column_declarations(&columns)?
                ))
            };
            let definition = match (
                self.connection.appender(&name).await.map(drop),
                options.if_exists(),
            ) {
                (Err(error), _)
                    if error.sqlstate() == SqlState::UNDEFINED_TABLE
                        && options.if_not_exist() == TableNotExistOption::Create =>
                {
                    Some(create("")?)
                }
                (Err(error), _) => return Err(error),
                (Ok(()), TableExistsOption::Append) => None,
                (Ok(()), TableExistsOption::Replace) => Some(create("OR REPLACE ")?),
                (Ok(()), _) => {
                    return Err(
                        SqlState::DUPLICATE_TABLE.error(format!("relation {name} already exists"))
                    );
                }
            };
            if let Some(definition) = definition {
                self.connection.run(&definition).await?;
            }
            let mut appender = self.connection.appender(&name).await?;
            while let Some(batch) = next {
                if batch.num_rows() > 0 {
                    appender.append(batch).await?;
                }
                next = self.next_from_client(&mut batches).await?;
            }
            appender.finish().await
        };
        self.in_turn(
            &format!("COPY {name} FROM STDIN").into(),
            self.atomically(work),
        )
        .await
    }
}
