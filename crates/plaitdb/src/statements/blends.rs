//! CREATE BLEND, DROP BLEND and SUGGEST BLENDS.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Int64Array, RecordBatch, StringViewArray};
use datafusion::sql::sqlparser::ast;
use plaitdb_tables::{Definition, NewBlend, PathJoin, RelationName, Suggestion};

use super::Dispatcher;
use crate::sql::{BlendStatement, reference};
use crate::{Outcome, Result, Rows};

impl Dispatcher<'_> {
    pub(super) async fn define_blend(&self, statement: BlendStatement) -> Result<Outcome> {
        match statement {
            BlendStatement::Create {
                name,
                if_not_exists,
                root,
                key,
                paths,
                options,
            } => {
                let resolved = |(table, join)| {
                    Ok(PathJoin {
                        table: self.stored_name(&table)?,
                        ..join
                    })
                };
                let paths = paths
                    .into_iter()
                    .map(|path| path.into_iter().map(resolved).collect())
                    .collect::<Result<_>>()?;
                let blend = NewBlend {
                    name,
                    if_not_exists,
                    root: self.stored_name(&root)?,
                    key,
                    paths,
                    options,
                };
                self.define("CREATE BLEND", Definition::CreateBlend(blend))
                    .await
            }
            BlendStatement::Drop { names, if_exists } => {
                let names = names
                    .iter()
                    .map(|name| self.blend_name(name))
                    .collect::<Result<_>>()?;
                self.define("DROP BLEND", Definition::DropBlends { names, if_exists })
                    .await
            }
        }
    }

    fn blend_name(&self, written: &ast::ObjectName) -> Result<RelationName> {
        let (session, reference) = (&self.binding.session, reference(written)?);
        let catalog = session.catalog();
        let searched = session.searched_schemas(&catalog);
        let mut on_path = searched
            .iter()
            .map(|schema| RelationName::new(schema, reference.table()));
        let found =
            on_path.find(|name| reference.schema().is_none() && catalog.blend(name).is_some());
        found.map_or_else(|| self.relation_name(written), Ok)
    }
}

pub(super) fn suggested(suggestions: &[Suggestion]) -> Result<Rows> {
    let numbers = |part: fn(&Suggestion) -> u64| {
        Arc::new(Int64Array::from_iter_values(
            suggestions
                .iter()
                .map(|one| part(one).min(i64::MAX as u64) as i64),
        )) as ArrayRef
    };
    let statements: ArrayRef = Arc::new(StringViewArray::from_iter_values(
        suggestions.iter().map(|one| &one.statement),
    ));
    let rows = RecordBatch::try_from_iter([
        ("statement", statements),
        ("estimated_bytes", numbers(|one| one.estimated_bytes)),
        ("queries", numbers(|one| one.queries)),
    ])?;
    Ok(Rows::ready(rows.schema(), vec![rows]))
}
