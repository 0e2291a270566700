//! Reads the maps of one row.

use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::compute::SortOptions;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::utils::split_conjunction_owned;
use plaitdb_tables::{
    Conditions, Formula, MapFilter, Statement, Step, TableDefinition, keep_where,
};

use super::compile::Compiler;
use super::flat::{Flat, Source, fields_of, position_of};
use super::inputs;
use super::read::{Limit, arranged};
use crate::statements::unnamed_rows;

/// A row with more is worth planning.
const MOST_MAPS: usize = 4096;

pub(super) struct MapReader {
    table: Arc<TableDefinition>,
    conditions: Conditions,
    /// Those that say more than the conditions.
    filters: Vec<Formula>,
    sort: Vec<(usize, SortOptions)>,
    limit: Limit,
}

impl Compiler<'_> {
    pub(super) fn map_reader(&mut self, flat: &Flat) -> Option<MapReader> {
        let [Source { table, .. }] = &flat.sources[..] else {
            return None;
        };
        self.catalog
            .table_by_id(table.id())
            .filter(|own| Arc::ptr_eq(own, table) && table.map().is_some() && !table.is_spread())?;
        let (row, mut tests) = (fields_of(table, 0..table.columns().len()), Vec::new());
        for filter in &flat.filters {
            (!filter.is_volatile()).then_some(())?;
            for condition in split_conjunction_owned(self.hoister.hoist(filter.clone(), &row)?) {
                tests.push(self.hoister.physical(condition, &row)?);
            }
        }
        let conditions = Conditions::of(&tests, self.hoister.schema(&row)?.as_arrow(), row.len());
        let inputs = inputs::evaluate(
            &self.hoister.inputs,
            self.values,
            self.planner.client.session(),
        )?;
        MapFilter::of(&conditions, &inputs)
            .ok()
            .filter(MapFilter::has_one_row)?;
        let rest = tests
            .iter()
            .enumerate()
            .filter(|(position, _)| !MapFilter::answers(&conditions, *position));
        let sort = flat.order.iter().map(|key| {
            Some((
                position_of(&key.expr)?,
                SortOptions {
                    descending: !key.asc,
                    nulls_first: key.nulls_first,
                },
            ))
        });
        Some(MapReader {
            table: table.clone(),
            filters: rest
                .map(|(_, test)| Formula::new(test, row.len()))
                .collect(),
            conditions,
            sort: sort.collect::<Option<_>>()?,
            limit: self.limit(flat.limit.clone())?,
        })
    }
}

impl MapReader {
    /// All four columns. `None` if the statement is one for the long path after all.
    pub(super) fn rows(
        &self,
        statement: &Statement,
        inputs: &[ScalarValue],
    ) -> Step<Option<Vec<ArrayRef>>> {
        let (Some(counts), Some(filter)) = (
            self.limit.counts(inputs),
            MapFilter::of(&self.conditions, inputs)
                .ok()
                .filter(MapFilter::has_one_row),
        ) else {
            return Ok(None);
        };
        let (mut rows, false) = statement
            .scan_maps(&self.table, filter, None)?
            .columns(MOST_MAPS)?
        else {
            return Ok(None);
        };
        if !self.filters.is_empty() {
            rows = keep_where(unnamed_rows(rows)?, &self.filters, inputs)?
                .into_parts()
                .1;
        }
        Ok(Some(arranged(rows, &self.sort, counts)?))
    }
}
