//! `CALL tpch(scale)`, which creates and fills the eight TPC-H tables in one transaction.

use std::fmt::Write;
use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, Date32Array, Decimal128Array, Int32Array, Int64Array, RecordBatch, StringViewBuilder,
};
use datafusion::arrow::datatypes::DataType;
use datafusion::error::DataFusionError;
use datafusion::physical_plan::stream::RecordBatchReceiverStreamBuilder;
use datafusion::sql::sqlparser::ast;
use plaitdb_storage::{SEGMENT_ROWS, VECTOR_ROWS};
use tpchgen::dates::TPCHDate;
use tpchgen::decimal::TPCHDecimal;
use tpchgen::generators::{
    CustomerGenerator, LineItemGenerator, NationGenerator, OrderGenerator, PartGenerator,
    PartSuppGenerator, RegionGenerator, SupplierGenerator,
};

use super::Dispatcher;
use crate::sql::{self, Statement};
use crate::{Outcome, Result, SqlState};
use plaitdb_tables::Placement;

const SCHEMA: &str = include_str!("tpch.sql");

/// Below this the generator repeats keys of `partsupp`; above, the specification ends.
const SCALES: std::ops::RangeInclusive<f64> = 0.01..=100_000.0;

type Batches = Box<dyn Iterator<Item = Vec<ArrayRef>>>;

/// How to make one table.
struct Generator {
    rows_at_scale_one: f64,
    /// Takes the scale, a part's number from 1, and the number of parts.
    part: fn(f64, i32, i32) -> Batches,
}

/// Lists a table's columns, each as a field of the generator's rows and the function that builds it.
macro_rules! generator {
    ($generator:ident, $rows:expr, $($field:ident: $column:ident),*) => {
        Generator {
            rows_at_scale_one: $rows,
            part: |scale, part, parts| {
                let mut rows = $generator::new(scale, part, parts).into_iter();
                Box::new(std::iter::from_fn(move || {
                    let rows: Vec<_> = rows.by_ref().take(VECTOR_ROWS).collect();
                    (!rows.is_empty()).then(|| vec![$($column(rows.iter().map(|row| &row.$field))),*])
                }))
            },
        }
    };
}

/// In the order of [`SCHEMA`]. The two tables of fixed size count no rows, so that they have one part.
#[rustfmt::skip]
fn generators() -> [Generator; 8] {
    [
        generator!(RegionGenerator, 0.0, r_regionkey: bigint, r_name: text, r_comment: text),
        generator!(NationGenerator, 0.0, n_nationkey: bigint, n_name: text, n_regionkey: bigint, n_comment: text),
        generator!(PartGenerator, 2e5, p_partkey: bigint, p_name: text, p_mfgr: text, p_brand: text, p_type: text,
            p_size: integer, p_container: text, p_retailprice: money, p_comment: text),
        generator!(SupplierGenerator, 1e4, s_suppkey: bigint, s_name: text, s_address: text, s_nationkey: bigint,
            s_phone: text, s_acctbal: money, s_comment: text),
        generator!(PartSuppGenerator, 8e5, ps_partkey: bigint, ps_suppkey: bigint, ps_availqty: integer,
            ps_supplycost: money, ps_comment: text),
        generator!(CustomerGenerator, 1.5e5, c_custkey: bigint, c_name: text, c_address: text, c_nationkey: bigint,
            c_phone: text, c_acctbal: money, c_mktsegment: text, c_comment: text),
        generator!(OrderGenerator, 1.5e6, o_orderkey: bigint, o_custkey: bigint, o_orderstatus: text,
            o_totalprice: money, o_orderdate: date, o_orderpriority: text, o_clerk: text, o_shippriority: integer,
            o_comment: text),
        generator!(LineItemGenerator, 6e6, l_orderkey: bigint, l_partkey: bigint, l_suppkey: bigint,
            l_linenumber: integer, l_quantity: bigint, l_extendedprice: money, l_discount: money, l_tax: money,
            l_returnflag: text, l_linestatus: text, l_shipdate: date, l_commitdate: date, l_receiptdate: date,
            l_shipinstruct: text, l_shipmode: text, l_comment: text),
    ]
}

fn bigint<'a>(values: impl Iterator<Item = &'a i64>) -> ArrayRef {
    Arc::new(Int64Array::from_iter_values(values.copied()))
}

fn integer<'a>(values: impl Iterator<Item = &'a i32>) -> ArrayRef {
    Arc::new(Int32Array::from_iter_values(values.copied()))
}

fn money<'a>(values: impl Iterator<Item = &'a TPCHDecimal>) -> ArrayRef {
    let cents = Decimal128Array::from_iter_values(values.map(|value| value.into_inner().into()));
    Arc::new(cents.with_data_type(DataType::Decimal128(15, 2)))
}

fn date<'a>(values: impl Iterator<Item = &'a TPCHDate>) -> ArrayRef {
    Arc::new(Date32Array::from_iter_values(
        values.map(TPCHDate::to_unix_epoch),
    ))
}

fn text(values: impl Iterator<Item = impl std::fmt::Display>) -> ArrayRef {
    let (mut texts, mut text) = (StringViewBuilder::with_capacity(VECTOR_ROWS), String::new());
    for value in values {
        text.clear();
        let written = write!(text, "{value}");
        texts.append_option(written.ok().map(|()| &text));
    }
    Arc::new(texts.finish())
}

impl Dispatcher<'_> {
    pub(super) async fn call(&self, call: ast::Function) -> Result<Outcome> {
        self.binding.session.require_superuser("call a procedure")?;
        let (scale, is_random) = arguments_of(&call)?;
        let mut declared = Vec::new();
        for statement in sql::parse(SCHEMA)? {
            if let Statement::Sql(statement) = statement
                && let ast::Statement::CreateTable(create) = *statement
            {
                let mut table = self.declared_table(&create)?;
                if is_random {
                    table.placement = Some(Placement::Random);
                }
                declared.push(table);
            }
        }
        let generators = generators();
        self.control.expect_rows(
            generators
                .iter()
                .map(|generator| (generator.rows_at_scale_one * scale) as u64)
                .sum(),
        );

        let created = self.statement.write(|writer| {
            declared
                .into_iter()
                .filter_map(|table| writer.create_table(table, false).transpose())
                .collect()
        });
        let tables: Vec<_> = created.await?;
        let mut count = 0;
        for (table, generator) in tables.iter().zip(generators) {
            let segments = (generator.rows_at_scale_one * scale) as usize / SEGMENT_ROWS;
            let parts = segments.clamp(1, self.state.config().target_partitions()) as i32;
            let inputs = (1..=parts).map(|part| {
                let mut input = RecordBatchReceiverStreamBuilder::new(table.schema(), 2);
                let (sender, table) = (input.tx(), table.clone());
                input.spawn_blocking(move || {
                    for columns in (generator.part)(scale, part, parts) {
                        let names = table.columns().iter().map(|column| &column.name);
                        let batch = RecordBatch::try_from_iter(names.zip(columns))
                            .map_err(DataFusionError::from);
                        if sender.blocking_send(batch).is_err() {
                            break;
                        }
                    }
                    Ok(())
                });
                input.build()
            });
            count += self.statement.load(table, inputs.collect(), None).await?;
        }
        Ok(Outcome::counted("CALL", count))
    }
}

/// The scale factor, and whether a cluster is to place all rows at random.
fn arguments_of(call: &ast::Function) -> Result<(f64, bool)> {
    if sql::single_name(&call.name).ok().as_deref() != Some("tpch") {
        return Err(
            SqlState::UNDEFINED_FUNCTION.error(format!("procedure {} does not exist", call.name))
        );
    }
    let written = call.to_string();
    let argument = written
        .split_once('(')
        .and_then(|(_, rest)| rest.strip_suffix(')'));
    let before_random = argument.and_then(|both| both.strip_suffix(", 'random'"));
    before_random.or(argument).and_then(|scale| scale.parse().ok()).filter(|scale| SCALES.contains(scale)).map(|scale| (scale, before_random.is_some()))
        .ok_or_else(|| {
            let message = format!(
                "tpch takes one scale factor, a number from {} to {}, and after it perhaps 'random'",
                SCALES.start(),
                SCALES.end()
            );
            SqlState::INVALID_PARAMETER_VALUE.error(message)
        })
}
