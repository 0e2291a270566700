//! Chooses the index through which a program finds its rows, and what is left to do after it.

use std::sync::Arc;

use datafusion::arrow::compute::SortOptions;
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::utils::split_conjunction_owned;
use plaitdb_storage::Direction;
use plaitdb_tables::{Conditions, Formula, IndexPath, RowLock, TableDefinition};

use super::compile::Compiler;
use super::flat::{Flat, Source, fields_of, position_of};
use super::inputs;
use super::read::{Limit, Reader};

impl Compiler<'_> {
    /// It fetches `columns`, and whichever others it needs itself.
    pub(super) fn reader(
        &mut self,
        flat: Flat,
        mut columns: Vec<usize>,
        lock: Option<RowLock>,
        locks_rows: bool,
    ) -> Option<Reader> {
        let Flat {
            sources,
            filters,
            order,
            limit,
            ..
        } = flat;
        let [Source { table, .. }] = sources.try_into().ok()?;
        self.catalog
            .table_by_id(table.id())
            .filter(|own| Arc::ptr_eq(own, &table))?;
        let row = fields_of(&table, 0..table.columns().len());
        let mut conditions = Vec::new();
        for filter in filters {
            (!filter.is_volatile()).then_some(())?;
            conditions.extend(split_conjunction_owned(self.hoister.hoist(filter, &row)?));
        }
        let tests: Vec<_> = conditions
            .iter()
            .map(|condition| self.hoister.physical(condition.clone(), &row))
            .collect::<Option<_>>()?;
        let known = Conditions::for_table(
            self.planner.binding.session.tables(),
            &table,
            &tests,
            self.hoister.schema(&row)?.as_arrow(),
        );
        let keys: Vec<_> = order
            .iter()
            .map(|key| Some((position_of(&key.expr)?, !key.asc, key.nulls_first)))
            .collect::<Option<_>>()?;
        let limit = self.limit(limit)?;
        let (path, direction) = self.best_path(&table, &known, &keys, limit.fetch.is_some())?;

        let rest: Vec<Expr> = conditions
            .into_iter()
            .enumerate()
            .filter(|(position, _)| !path.answers(*position))
            .map(|(_, condition)| condition)
            .collect();
        let sorted = if direction.is_some() { &[][..] } else { &keys };
        columns.extend(
            rest.iter()
                .flat_map(Expr::column_refs)
                .filter_map(|column| column.name.parse::<usize>().ok()),
        );
        columns.extend(sorted.iter().map(|(column, ..)| *column));
        // A batch of no columns would not say how many rows it has.
        columns.extend(columns.is_empty().then_some(0));
        columns.sort_unstable();
        columns.dedup();
        let fetched = fields_of(&table, columns.iter().copied());
        let filters = rest.into_iter().map(|condition| {
            Some(Formula::new(
                &self.hoister.physical(condition, &fetched)?,
                fetched.len(),
            ))
        });
        let sort_key = |&(column, descending, nulls_first): &(usize, bool, bool)| {
            Some((
                columns.binary_search(&column).ok()?,
                SortOptions {
                    descending,
                    nulls_first,
                },
            ))
        };
        Some(Reader {
            filters: filters.collect::<Option<_>>()?,
            sort: sorted.iter().map(sort_key).collect::<Option<_>>()?,
            direction: direction.unwrap_or(Direction::Forward),
            locks_rows: locks_rows && lock.is_some(),
            table,
            path,
            columns,
            limit,
            lock,
        })
    }

    pub(super) fn limit(&mut self, counts: Option<[Option<Expr>; 2]>) -> Option<Limit> {
        let [skip, fetch] = counts
            .unwrap_or_default()
            .map(|count| Some(self.formulas(count.into_iter().collect(), &[])?.pop()));
        Some(Limit {
            skip: skip?,
            fetch: fetch?,
        })
    }

    /// The index that finds the fewest rows for these values, and its direction if it gives the order.
    fn best_path(
        &self,
        table: &TableDefinition,
        conditions: &Conditions,
        keys: &[(usize, bool, bool)],
        has_limit: bool,
    ) -> Option<(IndexPath, Option<Direction>)> {
        let session = self.planner.client.session();
        let (view, inputs) = (
            session
                .estimating_view(table)
                .filter(|_| !table.is_spread()),
            inputs::evaluate(&self.hoister.inputs, self.values, session),
        );
        let candidates = conditions.indexes_of(table).filter_map(|index| {
            let path = IndexPath::new(index, conditions);
            let direction = path.direction_for(table, keys);
            let stops_early = has_limit && direction.is_some() && !keys.is_empty();
            let rows = view
                .as_ref()
                .zip(inputs.as_ref())
                .and_then(|(view, inputs)| path.estimate(view, inputs).ok());
            let rank = (
                !path.has_unique_keys(),
                !(stops_early && path.is_bounded()),
                !path.is_bounded(),
                rows.map_or(0, |(rows, _)| rows as u64),
                std::cmp::Reverse(path.fixed_columns()),
            );
            ((path.is_bounded() || stops_early) && path.leads_to_one_shard(table))
                .then_some((rank, (path, direction)))
        });
        candidates
            .min_by_key(|(rank, _)| *rank)
            .map(|(_, best)| best)
    }
}
