//! Compiles a query all of whose tables can be read from blends.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::arrow::compute::SortOptions;
use datafusion::arrow::datatypes::Field;
use datafusion::logical_expr::utils::split_conjunction_owned;
use datafusion::logical_expr::{Expr, SortExpr};
use plaitdb_tables::{BlendRead, Conditions, Formula, JoinGraph, TableUse, equal_columns};

use super::compile::Compiler;
use super::flat::{Flat, Source, position_of};
use super::inputs;
use super::join::{JoinStep, Joiner};

/// One of the conditions that are joined by AND.
struct Conjunct {
    /// Its inputs have been hoisted.
    expr: Expr,
    /// The source to whose outer join it belongs, if any.
    owner: Option<usize>,
    /// Those whose columns it reads.
    sources: BTreeSet<usize>,
    /// If it says only that two columns of different sources are equal.
    equal: Option<[usize; 2]>,
    is_done: bool,
}

fn columns_in(expr: &Expr) -> impl Iterator<Item = usize> {
    expr.column_refs()
        .into_iter()
        .filter_map(|column| column.name.parse().ok())
}

/// Named as the expressions name them.
fn fields_of(source: &Source) -> Vec<Field> {
    let named = source.table.columns().iter().zip(source.first..);
    named
        .map(|(column, number)| {
            column
                .field()
                .with_name(number.to_string())
                .with_nullable(column.nullable || source.on.is_some())
        })
        .collect()
}

/// A column's source, and its position in that one's table.
fn place_of(sources: &[Source], column: usize) -> (usize, usize) {
    let source = sources.partition_point(|source| source.first <= column) - 1;
    (source, column - sources[source].first)
}

impl Compiler<'_> {
    /// With the columns of the rows that it gives.
    pub(super) fn joiner(&mut self, flat: &Flat) -> Option<(Joiner, Vec<Field>)> {
        let (sources, catalog) = (&flat.sources, self.catalog);
        let is_blended = |Source { table, .. }: &Source| {
            catalog.blends_with(table.id()).next().is_some()
                && catalog
                    .table_by_id(table.id())
                    .is_some_and(|own| Arc::ptr_eq(own, table))
        };
        // An index may give the first rows of one table without reading the others.
        let is_for_index = sources.len() == 1 && flat.limit.is_some();
        (self.planner.client.session().settings().blends
            && sources.iter().all(is_blended)
            && !is_for_index)
            .then_some(())?;

        let all: Vec<Field> = sources.iter().flat_map(fields_of).collect();
        let mut conjuncts = self.conjuncts(flat, &all)?;
        let (graph, reads) = self.blend_reads(flat, &mut conjuncts)?;
        let mut waiting: Vec<(usize, usize)> = reads
            .iter()
            .enumerate()
            .flat_map(|(number, read)| read.uses().map(move |source| (number, source)))
            .collect();
        let (mut steps, mut row, mut placed) = (Vec::new(), Vec::<Field>::new(), BTreeSet::new());
        while !waiting.is_empty() {
            let (read, source) =
                waiting.remove(next_source(sources, &conjuncts, &waiting, &placed)?);
            let columns = match &graph.uses[source].columns[..] {
                // A batch of no columns would not say how many rows it has.
                [] => vec![reads[read].key_column(source)?],
                columns => columns.to_vec(),
            };
            let (width, is_optional) = (row.len(), sources[source].on.is_some());
            row.extend(
                columns
                    .iter()
                    .map(|column| all[sources[source].first + column].clone()),
            );
            placed.insert(source);
            let mut step = JoinStep {
                read,
                source,
                columns,
                is_optional,
                keys: Vec::new(),
                on: Vec::new(),
                filters: Vec::new(),
            };
            let is_due = |conjunct: &&mut Conjunct| {
                !conjunct.is_done
                    && conjunct.sources.is_subset(&placed)
                    && conjunct.owner.is_none_or(|owner| owner == source)
            };
            for conjunct in conjuncts.iter_mut().filter(is_due) {
                conjunct.is_done = true;
                let place = |column: usize| {
                    row.iter()
                        .position(|field| *field.name() == column.to_string())
                };
                let key = conjunct
                    .equal
                    .and_then(|[one, other]| place(one).zip(place(other)))
                    .map(|(one, other)| (one.min(other), one.max(other)));
                match key
                    .filter(|(_, own)| *own >= width && conjunct.owner.is_some() == is_optional)
                {
                    Some((earlier, own)) => step.keys.push((earlier, own - width)),
                    None => {
                        let formulas = if conjunct.owner.is_some() {
                            &mut step.on
                        } else {
                            &mut step.filters
                        };
                        formulas.push(Formula::new(
                            &self.hoister.physical(conjunct.expr.clone(), &row)?,
                            row.len(),
                        ));
                    }
                }
            }
            steps.push(step);
        }
        let sort_key = |key: &SortExpr| {
            let name = position_of(&key.expr)?.to_string();
            Some((
                row.iter().position(|field| *field.name() == name)?,
                SortOptions {
                    descending: !key.asc,
                    nulls_first: key.nulls_first,
                },
            ))
        };
        let sort = flat.order.iter().map(sort_key).collect::<Option<_>>()?;
        Some((
            Joiner {
                reads,
                steps,
                sort,
                limit: self.limit(flat.limit.clone())?,
            },
            row,
        ))
    }

    fn conjuncts(&mut self, flat: &Flat, all: &[Field]) -> Option<Vec<Conjunct>> {
        let owned = flat.sources.iter().enumerate().flat_map(|(owner, source)| {
            source
                .on
                .iter()
                .flatten()
                .map(move |filter| (Some(owner), filter))
        });
        let mut conjuncts = Vec::new();
        for (owner, filter) in flat
            .filters
            .iter()
            .map(|filter| (None, filter))
            .chain(owned)
        {
            (!filter.is_volatile()).then_some(())?;
            for expr in split_conjunction_owned(self.hoister.hoist(filter.clone(), all)?) {
                let sources: BTreeSet<_> = columns_in(&expr)
                    .map(|column| place_of(&flat.sources, column).0)
                    .collect();
                let equal = equal_columns(
                    &self.hoister.physical(expr.clone(), all)?,
                    self.hoister.schema(all)?.as_arrow(),
                );
                conjuncts.push(Conjunct {
                    expr,
                    owner,
                    equal: equal.filter(|_| sources.len() == 2).map(Into::into),
                    sources,
                    is_done: false,
                });
            }
        }
        Some(conjuncts)
    }

    /// They serve all sources. The conjuncts that they answer are done with.
    fn blend_reads(
        &mut self,
        flat: &Flat,
        conjuncts: &mut [Conjunct],
    ) -> Option<(JoinGraph, Vec<BlendRead>)> {
        let exprs = conjuncts
            .iter()
            .map(|conjunct| &conjunct.expr)
            .chain(&flat.outputs)
            .chain(flat.order.iter().map(|key| &key.expr));
        let used: BTreeSet<usize> = exprs.flat_map(columns_in).collect();
        let (mut graph, mut own_conjuncts) = (JoinGraph::default(), Vec::new());
        for (number, source) in flat.sources.iter().enumerate() {
            let is_own = |conjunct: &Conjunct| {
                conjunct.sources.iter().eq([&number])
                    && conjunct.owner.is_none_or(|owner| owner == number)
            };
            let (own, row): (Vec<_>, _) = (
                (0..conjuncts.len())
                    .filter(|at| is_own(&conjuncts[*at]))
                    .collect(),
                fields_of(source),
            );
            let tests: Vec<_> = own
                .iter()
                .map(|at| self.hoister.physical(conjuncts[*at].expr.clone(), &row))
                .collect::<Option<_>>()?;
            graph.uses.push(TableUse {
                table: source.table.clone(),
                conditions: Conditions::of(
                    &tests,
                    self.hoister.schema(&row)?.as_arrow(),
                    row.len(),
                ),
                columns: used
                    .range(source.columns())
                    .map(|column| column - source.first)
                    .collect(),
            });
            own_conjuncts.push(own);
        }
        for (owner, [one, other]) in conjuncts
            .iter()
            .filter_map(|conjunct| Some((conjunct.owner, conjunct.equal?)))
        {
            for (from, to) in [(one, other), (other, one)]
                .map(|(from, to)| (place_of(&flat.sources, from), place_of(&flat.sources, to)))
            {
                if owner.is_none_or(|owner| owner == to.0) {
                    graph.tie(from, to);
                }
            }
        }

        let session = self.planner.client.session();
        let blends: Vec<_> = self.catalog.blends().cloned().collect();
        let reads = graph.reads(
            &blends,
            session,
            &inputs::evaluate(&self.hoister.inputs, self.values, session)?,
        );
        // The short path has no snapshot of several workers.
        let is_possible = reads.len() == 1 || session.tables().cluster().is_none();
        (is_possible && reads.iter().flat_map(BlendRead::uses).count() == flat.sources.len())
            .then_some(())?;
        for read in &reads {
            let first = read.uses().next()?;
            for (_, at) in own_conjuncts[first]
                .iter()
                .enumerate()
                .filter(|(position, _)| read.answers(*position))
            {
                // After an outer join it must still remove the rows without a match.
                conjuncts[*at].is_done =
                    conjuncts[*at].owner.is_some() == flat.sources[first].on.is_some();
            }
        }
        Some((graph, reads))
    }
}

/// The position among those that are waiting of one that can be joined now, by a key if possible.
fn next_source(
    sources: &[Source],
    conjuncts: &[Conjunct],
    waiting: &[(usize, usize)],
    placed: &BTreeSet<usize>,
) -> Option<usize> {
    let needs_only = |conjunct: &Conjunct, source: usize| {
        conjunct
            .sources
            .iter()
            .all(|read| *read == source || placed.contains(read))
    };
    let can_join = |source: usize| {
        let mut own = conjuncts
            .iter()
            .filter(|conjunct| conjunct.owner == Some(source));
        sources[source].on.is_none()
            || (!placed.is_empty() && own.all(|conjunct| needs_only(conjunct, source)))
    };
    let has_key = |source: usize| {
        conjuncts.iter().any(|conjunct| {
            conjunct.equal.is_some()
                && conjunct.sources.contains(&source)
                && needs_only(conjunct, source)
        })
    };
    (0..waiting.len())
        .filter(|at| can_join(waiting[*at].1))
        .min_by_key(|at| !has_key(waiting[*at].1))
}
