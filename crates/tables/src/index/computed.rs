//! Indexes on expressions and partial indexes: their keys, and which queries they can answer.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, BooleanArray};
use datafusion::arrow::datatypes::Schema;
use datafusion::common::ScalarValue;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::physical_expr::expressions::{Column, IsNotNullExpr, Literal};
use datafusion::physical_expr::{PhysicalExpr, split_conjunction};
use plaitdb_functions::{CastContext, Error, SqlState, SqlType, cast_array};
use plaitdb_storage::TreeId;

use super::conditions::{Conditions, Test, is_exact_as_key};
use super::entries::{IndexKeys, describe_key, describe_values};
use crate::catalog::{ComputedKey, IndexDefinition, RowExpression, TableDefinition};
use crate::tables::Tables;

type Expr = Arc<dyn PhysicalExpr>;

/// Equal for expressions that are written alike. Their own equality compares sessions' options too.
#[derive(PartialEq)]
pub(super) struct Likeness(String, Vec<ScalarValue>);

impl Likeness {
    pub(super) fn of(expr: &Expr) -> Self {
        // Its text does not tell 1 from '1'.
        let mut literals = Vec::new();
        let _ = expr.apply(|part| {
            literals.extend(
                part.downcast_ref::<Literal>()
                    .map(|literal| literal.value().clone()),
            );
            Ok(TreeNodeRecursion::Continue)
        });
        Self(expr.to_string(), literals)
    }
}

impl TableDefinition {
    /// `rows` have all columns.
    pub(crate) fn keys_of_rows(
        &self,
        tables: &Tables,
        index: &IndexDefinition,
        rows: &[ArrayRef],
    ) -> Result<IndexKeys, Error> {
        match &index.computed {
            None => IndexKeys::of_rows(rows, &index.columns),
            Some(key) => self.computed_keys(tables, key, rows[0].len(), |position| {
                rows[position].clone()
            }),
        }
    }

    /// `values` are those of [`IndexDefinition::inputs`].
    pub(crate) fn keys_of_inputs(
        &self,
        tables: &Tables,
        index: &IndexDefinition,
        values: &[ArrayRef],
    ) -> Result<IndexKeys, Error> {
        let Some(key) = &index.computed else {
            return IndexKeys::of(values);
        };
        let inputs = index.inputs();
        self.computed_keys(tables, key, values[0].len(), |position| {
            values[inputs.partition_point(|input| *input < position)].clone()
        })
    }

    fn computed_keys(
        &self,
        tables: &Tables,
        key: &ComputedKey,
        count: usize,
        column: impl Fn(usize) -> ArrayRef,
    ) -> Result<IndexKeys, Error> {
        let chosen: BooleanArray = match &key.predicate {
            None => vec![true; count].into(),
            Some(predicate) => {
                let verdicts = self.compile(tables, predicate)?.values(count, &column)?;
                let verdicts = cast_array(&verdicts, &SqlType::Boolean, CastContext::Assignment)?;
                verdicts
                    .as_boolean()
                    .iter()
                    .map(|verdict| verdict == Some(true))
                    .collect::<Vec<_>>()
                    .into()
            }
        };
        let mut parts = Vec::new();
        for part in &key.parts {
            let part = self.compile(tables, part)?;
            let values = part.chosen_values(&chosen, &column)?;
            parts.push(cast_array(
                &values,
                &SqlType::for_arrow(&part.data_type)?,
                CastContext::Explicit,
            )?);
        }
        Ok(IndexKeys::of(&parts)?.only(chosen))
    }

    pub(crate) fn check_computed(
        &self,
        tables: &Tables,
        index: &IndexDefinition,
    ) -> Result<(), Error> {
        let Some(key) = &index.computed else {
            return Ok(());
        };
        for expression in key.parts.iter().chain(&key.predicate) {
            self.compile(tables, expression)?
                .check_immutable("an index")?;
        }
        if index.inputs().is_empty() {
            return Err(SqlState::FEATURE_NOT_SUPPORTED.error("an index must read a column"));
        }
        key.predicate
            .iter()
            .try_for_each(|predicate| self.compile(tables, predicate)?.check_boolean("an index"))
    }

    /// The types of the parts of an index's key.
    pub fn key_types(
        &self,
        tables: &Tables,
        index: &IndexDefinition,
    ) -> Result<Vec<SqlType>, Error> {
        match &index.computed {
            None => Ok(index
                .columns
                .iter()
                .map(|column| self.columns()[*column].sql_type.clone())
                .collect()),
            Some(key) => key
                .parts
                .iter()
                .map(|part| SqlType::for_arrow(&self.compile(tables, part)?.data_type))
                .collect(),
        }
    }

    /// As PostgreSQL writes it: `Key (lower(name))=(x)`.
    pub fn describe_index_key(
        &self,
        tables: &Tables,
        index: &IndexDefinition,
        key: &[u8],
    ) -> Result<String, Error> {
        let Some(computed) = &index.computed else {
            return describe_key(self, &index.columns, key);
        };
        let names: Vec<_> = computed
            .parts
            .iter()
            .map(|part| part.text.as_str())
            .collect();
        describe_values(
            &names,
            &Vec::from_iter(self.key_types(tables, index)?.iter().map(SqlType::arrow)),
            key,
        )
    }

    fn planned(
        &self,
        tables: &Tables,
        expressions: &[RowExpression],
        schema: &Schema,
    ) -> Result<Vec<Expr>, Error> {
        expressions
            .iter()
            .map(|expression| self.compile(tables, expression)?.over(schema))
            .collect()
    }

    /// The unique indexes that the target of an ON CONFLICT stands for.
    pub fn arbiters(&self, tables: &Tables, target: &ComputedKey) -> Result<Vec<TreeId>, Error> {
        let schema = self.schema();
        let likenesses = |exprs: Vec<Expr>| Vec::from_iter(exprs.iter().map(Likeness::of));
        let wanted = likenesses(self.planned(tables, &target.parts, &schema)?);
        let known = self.planned(tables, target.predicate.as_slice(), &schema)?;
        let mut found = Vec::new();
        for index in self.indexes().iter().filter(|index| index.is_unique()) {
            let (parts, predicate) = match &index.computed {
                Some(key) => (
                    self.planned(tables, &key.parts, &schema)?,
                    self.planned(tables, key.predicate.as_slice(), &schema)?,
                ),
                None => (
                    index
                        .columns
                        .iter()
                        .map(|at| Arc::new(Column::new(schema.field(*at).name(), *at)) as _)
                        .collect(),
                    Vec::new(),
                ),
            };
            let parts = likenesses(parts);
            if parts.iter().all(|part| wanted.contains(part))
                && wanted.iter().all(|part| parts.contains(part))
                && implies(&known, &Conditions::default(), &predicate)
            {
                found.push(index.id());
            }
        }
        Ok(found)
    }
}

/// Whether rows that pass `filters`, which say what `conditions` has, surely pass `predicate`.
fn implies(filters: &[Expr], conditions: &Conditions, predicate: &[Expr]) -> bool {
    let known: Vec<_> = filters
        .iter()
        .flat_map(split_conjunction)
        .map(Likeness::of)
        .collect();
    let has_value = |test: &IsNotNullExpr| {
        test.arg().downcast_ref::<Column>().is_some_and(|column| {
            conditions
                .on(column.index())
                .any(|condition| !matches!(condition.test, Test::IsNull))
        })
    };
    predicate.iter().flat_map(split_conjunction).all(|part| {
        known.contains(&Likeness::of(part)) || part.downcast_ref().is_some_and(has_value)
    })
}

impl Conditions {
    /// Like [`Self::of`], with what the filters say about the expressions of the table's indexes.
    /// Each of those counts as a column, numbered after all of `schema`.
    pub fn for_table(
        tables: &Tables,
        table: &TableDefinition,
        filters: &[Expr],
        schema: &Schema,
    ) -> Self {
        let width = table.columns().len();
        let plain = Self::of(filters, schema, width);
        let (mut expressions, mut usable) = (Vec::new(), Vec::new());
        for (index, key) in table
            .indexes()
            .iter()
            .filter_map(|index| Some((index, index.computed.as_ref()?)))
        {
            let planned = |expressions| table.planned(tables, expressions, schema);
            let (Ok(parts), Ok(predicate)) =
                (planned(&key.parts), planned(key.predicate.as_slice()))
            else {
                continue;
            };
            if !implies(filters, &plain, &predicate) {
                continue;
            }
            let position = |part: &Expr| {
                if let Some(column) = part.downcast_ref::<Column>() {
                    return column.index();
                }
                // The key of any other has been converted, or is not in the order of its values.
                let is_searchable = part.data_type(schema).is_ok_and(|own| {
                    is_exact_as_key(&own)
                        && (own.is_string()
                            || SqlType::for_arrow(&own).is_ok_and(|stored| stored.arrow() == own))
                });
                if !is_searchable {
                    return usize::MAX;
                }
                let likeness = Likeness::of(part);
                let known = expressions.iter().position(|other| *other == likeness);
                schema.fields().len()
                    + known.unwrap_or_else(|| {
                        expressions.push(likeness);
                        expressions.len() - 1
                    })
            };
            usable.push(IndexDefinition {
                columns: parts.iter().map(position).collect(),
                ..index.clone()
            });
        }
        match usable.is_empty() {
            true => plain,
            false => Self {
                computed: usable,
                ..Self::with_expressions(filters, schema, width, &expressions)
            },
        }
    }

    /// The indexes that have entries for all rows that are wanted.
    pub fn indexes_of<'a>(
        &'a self,
        table: &'a TableDefinition,
    ) -> impl Iterator<Item = &'a IndexDefinition> {
        table.plain_indexes().chain(&self.computed)
    }
}
