//! Files as tables of a query.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::{DataType, Field, SchemaRef};
use datafusion::catalog::streaming::StreamingTable;
use datafusion::catalog::{Session, TableProvider, TableProviderFactory};
use datafusion::datasource::file_format::parquet::ParquetFormat;
use datafusion::datasource::listing::{
    ListingOptions, ListingTable, ListingTableConfig, ListingTableUrl,
};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::CreateExternalTable;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::PartitionStream;
use futures::TryStreamExt;
use plaitdb_formats::heapfile::{Columns, FieldType};
use plaitdb_formats::{Compression, Effort, Format, ReadOptions};
use url::Url;

use super::batches::refuse_parquet_intervals;
use super::find::{Found, find, format_by_name};
use super::{Destination, FileRows, Files, Location, file_error};
use crate::{Error, Result, SqlState};

/// Parts the options of `read_file` from its path, as they travel in a table's name.
const OPTION_MARK: char = '\u{1f}';

pub(crate) fn name_with_options(path: &str, options: &[(String, String)]) -> String {
    let options: Vec<_> = options
        .iter()
        .map(|(name, value)| format!("{name}={value}"))
        .collect();
    format!(
        "{path}{OPTION_MARK}{}",
        options.join(&OPTION_MARK.to_string())
    )
}

/// `None` unless a table's name looks like that of a file.
pub(crate) fn split_name(name: &str) -> Result<Option<(&str, ReadOptions)>> {
    let mut parts = name.split(OPTION_MARK);
    let (path, mut options) = (parts.next().unwrap_or_default(), ReadOptions::default());
    for (name, value) in parts.filter_map(|option| option.split_once('=')) {
        options.set(name, value).map_err(file_error)?;
    }
    let is_file = path != name
        || path.contains(['/', '*'])
        || format_by_name(path).is_some()
        || Compression::of_name(path).0.is_some()
        || path.ends_with(".txt")
        || path.ends_with(".tbl");
    Ok(is_file.then_some((path, options)))
}

#[derive(Debug)]
struct Partition(Arc<FileRows>);

impl PartitionStream for Partition {
    fn schema(&self) -> &SchemaRef {
        self.0.schema()
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        Box::pin(RecordBatchStreamAdapter::new(
            self.0.schema().clone(),
            self.0.stream().err_into(),
        ))
    }
}

/// The URL of a Parquet file that DataFusion can read in place, and so only in part.
fn url_in_place(file: &Found, options: &ReadOptions) -> Option<ListingTableUrl> {
    let name = file.location.to_string();
    let is_parquet = options.format.or(format_by_name(&name)) == Some(Format::Parquet)
        && !options.describes_csv()
        && options.rejects.is_none();
    let url = match &file.location {
        _ if !is_parquet
            || Compression::of_name(&name).0.is_some()
            || !file.partition.is_empty()
            || file.location.is_on_the_web() =>
        {
            return None;
        }
        Location::Local(path) => {
            Url::from_file_path(path.canonicalize().ok().filter(|path| path.is_file())?).ok()?
        }
        Location::Remote { root, path, .. } => {
            let mut url = Url::parse(root).ok()?;
            url.path_segments_mut()
                .ok()?
                .pop_if_empty()
                .extend(path.as_ref().split('/'));
            url
        }
    };
    ListingTableUrl::try_new(url, None).ok()
}

async fn parquet_table(
    session: &dyn Session,
    urls: Vec<ListingTableUrl>,
) -> Result<Arc<dyn TableProvider>> {
    let mut parquet = session.table_options().parquet.clone();
    parquet.global = session.config_options().execution.parquet.clone();
    // As nanoseconds, timestamps outside 1677 to 2262 would wrap.
    parquet
        .global
        .coerce_int96
        .get_or_insert_with(|| "us".to_owned());
    let options = ListingOptions::new(Arc::new(ParquetFormat::new().with_options(parquet)))
        .with_file_extension("");
    let mut schemas = Vec::new();
    for url in &urls {
        schemas.push(Arc::unwrap_or_clone(
            options.infer_schema(session, url).await?,
        ));
    }
    let merged = datafusion::arrow::datatypes::Schema::try_merge(schemas.iter().cloned())?;
    let lacked = |field: &Arc<Field>| {
        Field::clone(field).with_nullable(
            field.is_nullable()
                || schemas
                    .iter()
                    .any(|schema| schema.index_of(field.name()).is_err()),
        )
    };
    let schema = Arc::new(datafusion::arrow::datatypes::Schema::new(
        merged.fields().iter().map(lacked).collect::<Vec<_>>(),
    ));
    refuse_parquet_intervals(&schema)?;
    Ok(Arc::new(ListingTable::try_new(
        ListingTableConfig::new_with_multi_paths(urls)
            .with_listing_options(options)
            .with_schema(schema),
    )?))
}

/// Also returns the rows behind it, unless DataFusion reads them.
pub(crate) async fn provider_for(
    session: &dyn Session,
    patterns: &[String],
    options: &ReadOptions,
    destination: Option<Destination>,
) -> Result<(Arc<dyn TableProvider>, Option<Arc<FileRows>>)> {
    let mut found = Vec::new();
    for pattern in patterns {
        found.extend(find(pattern).await?);
    }
    if let Some(urls) = found
        .iter()
        .map(|file| url_in_place(file, options))
        .collect()
    {
        let in_file =
            |error: Error| error.in_context(format_args!("reading \"{}\"", found[0].location));
        return Ok((parquet_table(session, urls).await.map_err(in_file)?, None));
    }
    // A query's types must be right before it starts.
    let effort = if destination.is_some() {
        Effort::Start
    } else {
        Effort::All
    };
    let files = Arc::new(Files::fetch(found, options).await?);
    let rows = FileRows::open(
        files,
        options,
        destination,
        effort,
        session.config().target_partitions(),
    )
    .await?;
    Ok((
        Arc::new(StreamingTable::try_new(
            rows.schema().clone(),
            vec![Arc::new(Partition(rows.clone()))],
        )?),
        Some(rows),
    ))
}

/// `CREATE EXTERNAL TABLE … STORED AS SIMPLEDB`.
#[derive(Debug)]
pub(crate) struct HeapFileFactory;

#[async_trait]
impl TableProviderFactory for HeapFileFactory {
    async fn create(
        &self,
        session: &dyn Session,
        table: &CreateExternalTable,
    ) -> datafusion::common::Result<Arc<dyn TableProvider>> {
        let field = |field: &Arc<Field>| match field.data_type() {
            DataType::Int32 => Ok((field.name().clone(), FieldType::Int)),
            text if text.is_string() => Ok((field.name().clone(), FieldType::String)),
            _ => Err(SqlState::DATATYPE_MISMATCH.error(format!(
                "column \"{}\" must be integer or text, as all of a heap file's are",
                field.name()
            ))),
        };
        let mut options = ReadOptions::default();
        options.format = Some(Format::HeapFile);
        options.columns = Some(
            Columns::new(
                table
                    .schema
                    .fields()
                    .iter()
                    .map(field)
                    .collect::<Result<_>>()?,
            )
            .map_err(file_error)?,
        );
        for (name, value) in &table.options {
            options
                .set(name.trim_start_matches("format."), value)
                .map_err(file_error)?;
        }
        Ok(provider_for(session, &table.locations, &options, None)
            .await?
            .0)
    }
}
