//! COPY between a table or query and files.

use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::{Expr, LogicalPlanBuilder};
use datafusion::sql::sqlparser::ast::{self, CopySource};
use plaitdb_formats::{Format, ReadOptions, match_names};
use plaitdb_functions::normalize_identifier;
use plaitdb_functions::{SqlType, Zone};
use plaitdb_tables::ColumnDefinition;
use plaitdb_tables::Privilege;

use super::Dispatcher;
use super::insert::Target;
use crate::files::{
    Destination, ExportOptions, Loading, Location, export, file_error, provider_for,
};
use crate::sql::{CopyStatement, parse_query, refuse_if, shown_names, unsupported};
use crate::{Outcome, Result, SqlState};

impl Dispatcher<'_> {
    pub(super) async fn copy(&self, mut copy: CopyStatement) -> Result<Outcome> {
        copy.path = self.binding.file_path(&copy.path)?;
        let count = match copy.source.clone() {
            CopySource::Table {
                table_name,
                columns,
            } if !copy.is_export => {
                let names: Vec<_> = columns
                    .iter()
                    .map(|name| (normalize_identifier(name), name.span))
                    .collect();
                self.copy_from(
                    Target::for_copy(
                        self.permitted_table(&table_name, Privilege::Insert)?,
                        &names,
                    )?,
                    &copy,
                )
                .await?
            }
            CopySource::Table {
                table_name,
                mut columns,
            } => {
                if let (true, Ok(table)) = (columns.is_empty(), self.stored_table(&table_name)) {
                    columns.extend(
                        table
                            .given_columns()
                            .map(|(_, column)| ast::Ident::with_quote('"', &column.name)),
                    );
                }
                self.copy_to(whole_table(table_name, columns)?, &copy)
                    .await?
            }
            CopySource::Query(query) => self.copy_to(*query, &copy).await?,
        };
        Ok(Outcome::counted("COPY", count))
    }

    async fn copy_to(&self, query: ast::Query, copy: &CopyStatement) -> Result<u64> {
        let location = Location::parse(&copy.path)?;
        let options = ExportOptions::new(
            &location.to_string(),
            &copy.options,
            !copy.partition_by.is_empty(),
        )?;
        let mut query = ast::Statement::Query(Box::new(query));
        crate::sql::name_outputs(&mut query);
        let mut plan = self.plan(query).await?;
        let shown =
            shown_names(plan.schema().as_arrow()).unwrap_or_else(|| plan.schema().inner().clone());
        let missing = |name| {
            SqlState::UNDEFINED_COLUMN
                .error(format!("column \"{name}\" of PARTITION_BY does not exist"))
        };
        let keys = copy
            .partition_by
            .iter()
            .map(|name| shown.index_of(name).map_err(|_| missing(name)))
            .collect::<Result<Vec<_>>>()?;
        if !keys.is_empty() {
            refuse_if(
                (0..shown.fields().len()).all(|column| keys.contains(&column)),
                "PARTITION_BY with every column",
            )?;
            let columns = plan.schema().columns();
            plan = LogicalPlanBuilder::from(plan)
                .sort_by(keys.iter().map(|key| Expr::Column(columns[*key].clone())))?
                .build()?;
        }
        let rows = crate::Rows::new(
            self.stream(&plan).await?,
            self.statement.clone(),
            self.client,
        );
        export(
            rows.in_zone(self.statement.time_zone())?,
            location,
            options,
            keys,
            &self.control,
        )
        .await
    }

    async fn copy_from(&self, mut target: Target, copy: &CopyStatement) -> Result<u64> {
        refuse_if(!copy.partition_by.is_empty(), "PARTITION_BY in COPY FROM")?;
        let mut options = ReadOptions::default();
        for (name, value) in copy.options.iter().filter(|(name, _)| name != "freeze") {
            if name == "format" && Format::named(value).is_none() {
                return Err(unsupported(format_args!("COPY format \"{value}\"")));
            }
            options.set(name, value).map_err(file_error)?;
        }
        options.rejects = options
            .rejects
            .map(|path| self.binding.file_path(&path))
            .transpose()?;

        let columns: Vec<_> = target
            .columns
            .iter()
            .map(|position| {
                as_read(
                    &target.table.columns()[*position],
                    self.statement.time_zone(),
                )
            })
            .collect();
        // Without a format it would be PostgreSQL's own text, which only its clients send.
        let is_strict =
            self.client.presence.speaks_postgres() && options.format == Some(Format::Csv);
        let destination = Destination {
            columns: columns.clone(),
            loading: if is_strict {
                Loading::StrictCopy
            } else {
                Loading::Copy
            },
        };
        let (file, rows) = provider_for(
            &self.state,
            std::slice::from_ref(&copy.path),
            &options,
            Some(destination),
        )
        .await?;

        let schema = file.schema();
        let names: Vec<&str> = schema
            .fields()
            .iter()
            .map(|field| field.name().as_str())
            .collect();
        let text = rows.as_ref().and_then(|rows| rows.text());
        let by_name = match_names(
            &names,
            &Vec::from_iter(columns.iter().map(|column| column.name.as_str())),
        );
        match by_name.filter(|found| {
            text.is_some() || found.len() == columns.len() || names.len() != columns.len()
        }) {
            Some(found) => {
                target.columns = found
                    .into_iter()
                    .map(|column| target.columns[column])
                    .collect()
            }
            None if names.len() == columns.len() => {}
            None => {
                let message = format!(
                    "the file has {} columns, and COPY expects {}",
                    names.len(),
                    columns.len()
                );
                return Err(SqlState::BAD_COPY_FILE_FORMAT
                    .error(message)
                    .with_detail(format!("it has: {}", names.join(", "))));
            }
        }
        self.control
            .expect_rows(text.map_or(0, |text| text.expected_rows()));
        let scan = LogicalPlanBuilder::scan("file", provider_as_source(file), None)?.build()?;
        let count = self
            .write_planned(self.plan_store(&target, scan)?)
            .await?
            .count;
        if let Some((rejected @ 1.., path)) = rows.map(|rows| rows.rejected()).zip(options.rejects)
        {
            self.client
                .warn(format!("{rejected} bad rows are in \"{path}\""));
        }
        Ok(count)
    }
}

/// The reader of files knows only UTC, so in any other zone an instant stays text until it is stored.
fn as_read(column: &ColumnDefinition, zone: Zone) -> ColumnDefinition {
    match column.sql_type {
        SqlType::TimestampTz(_) if zone != Zone::UTC => ColumnDefinition {
            sql_type: SqlType::Text,
            ..column.clone()
        },
        _ => column.clone(),
    }
}

fn whole_table(name: ast::ObjectName, columns: Vec<ast::Ident>) -> Result<ast::Query> {
    let mut query = parse_query("SELECT * FROM placeholder")?;
    if let ast::SetExpr::Select(select) = query.body.as_mut() {
        if let Some(ast::TableFactor::Table {
            name: placeholder, ..
        }) = select.from.first_mut().map(|from| &mut from.relation)
        {
            *placeholder = name;
        }
        if !columns.is_empty() {
            let item = |column| ast::SelectItem::UnnamedExpr(ast::Expr::Identifier(column));
            select.projection = columns.into_iter().map(item).collect();
        }
    }
    Ok(query)
}
