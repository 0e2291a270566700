//! COPY between a table or query and a file.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, FieldRef, IntervalUnit};
use datafusion::catalog::streaming::StreamingTable;
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder};
use datafusion::physical_plan::streaming::PartitionStream;
use datafusion::prelude::ParquetReadOptions;
use datafusion::sql::sqlparser::ast::{self, CopySource, CopyTarget};
use plaitdb_functions::normalize_identifier;

use plaitdb_tables::Privilege;

use super::Dispatcher;
use super::insert::Target;
use crate::copy::{CsvSource, FileFormat, check_file_exists, export, match_by_name};
use crate::sql::{parse_query, refuse_if, unsupported};
use crate::{Error, Outcome, Result, SqlState};

impl Dispatcher<'_> {
    pub(super) async fn copy(&self, statement: ast::Statement) -> Result<Outcome> {
        let ast::Statement::Copy {
            source,
            to,
            target: CopyTarget::File { filename },
            options,
            legacy_options,
            ..
        } = statement
        else {
            return Err(
                unsupported("COPY with STDIN, STDOUT or PROGRAM").with_detail("name a file")
            );
        };
        let filename = self.binding.file_path(&filename)?;
        let format = FileFormat::choose(&filename, options, legacy_options)?;
        let query = match source {
            CopySource::Table {
                table_name,
                columns,
            } if !to => {
                let names: Vec<_> = columns
                    .iter()
                    .map(|name| (normalize_identifier(name), name.span))
                    .collect();
                let target = Target::new(
                    self.permitted_table(&table_name, Privilege::Insert)?,
                    &names,
                )?;
                let rows = self.plan_file(&filename, format, &target).await?;
                let count = self
                    .write_planned(self.plan_store(&target, rows)?)
                    .await?
                    .count;
                return Ok(Outcome::counted("COPY", count));
            }
            CopySource::Table {
                table_name,
                columns,
            } => whole_table(table_name, columns)?,
            CopySource::Query(query) => *query,
        };
        let rows = self.stream(&self.plan_query(query).await?).await?;
        Ok(Outcome::counted(
            "COPY",
            export(rows, filename.into(), format, self.control.clone()).await?,
        ))
    }

    /// The file's rows, with the target's columns.
    async fn plan_file(
        &self,
        path: &str,
        format: FileFormat,
        target: &Target,
    ) -> Result<LogicalPlan> {
        let columns: Vec<_> = target
            .columns
            .iter()
            .map(|position| target.table.columns()[*position].clone())
            .collect();
        if let FileFormat::Csv(options) = format {
            let threads = self.state.config().target_partitions();
            let source = Arc::new(CsvSource::new(path, options, columns, threads));
            let table = StreamingTable::try_new(source.schema().clone(), vec![source])?;
            return Ok(LogicalPlanBuilder::scan(
                "file",
                provider_as_source(Arc::new(table)),
                None,
            )?
            .build()?);
        }

        check_file_exists(path)?;
        let options = ParquetReadOptions::new().file_extension("");
        let in_file = |error| Error::from(error).in_context(format_args!("reading \"{path}\""));
        let file = self
            .client
            .context
            .read_parquet(path, options)
            .await
            .map_err(in_file)?
            .into_unoptimized_plan();
        // Arrow reads Parquet's own interval type without its months.
        let loses_months =
            |field: &FieldRef| *field.data_type() == DataType::Interval(IntervalUnit::DayTime);
        refuse_if(
            file.schema().fields().iter().any(loses_months),
            "Parquet's INTERVAL type (write intervals as text)",
        )?;
        let found = file.schema().columns();
        let names: Vec<&str> = found.iter().map(|column| column.name.as_str()).collect();
        let order = match match_by_name(&names, &columns) {
            Some(order) => order,
            None if found.len() == columns.len() => (0..found.len()).collect(),
            None => {
                let message = format!(
                    "\"{path}\" has {} columns, and COPY expects {}",
                    found.len(),
                    columns.len()
                );
                return Err(SqlState::BAD_COPY_FILE_FORMAT
                    .error(message)
                    .with_detail(format!("it has: {}", names.join(", "))));
            }
        };
        let chosen = order
            .into_iter()
            .map(|index| Expr::Column(found[index].clone()));
        Ok(LogicalPlanBuilder::from(file).project(chosen)?.build()?)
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
