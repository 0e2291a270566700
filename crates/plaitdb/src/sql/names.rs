//! Turns the names in a statement into the catalog's.

use datafusion::common::TableReference;
use datafusion::sql::planner::object_name_to_table_reference;
use datafusion::sql::sqlparser::ast::{self, Spanned};
use datafusion::sql::sqlparser::tokenizer::Span;
use plaitdb_functions::normalize_identifier;
use plaitdb_tables::{DEFAULT_SCHEMA, RelationName};

use super::{refuse_if, unsupported};
use crate::session::CATALOG_NAME;
use crate::{Error, Result, SqlState};

/// Points an error at `span`, unless it has a place already.
pub(crate) fn placed(span: Span) -> impl Fn(Error) -> Error {
    move |error| match error.position() {
        Some(_) => error,
        None => error.at(span.start.line, span.start.column),
    }
}

pub(crate) fn relation_name(name: &ast::ObjectName) -> Result<RelationName> {
    stored_name(object_name_to_table_reference(name.clone(), true)?).map_err(placed(name.span()))
}

pub(crate) fn stored_name(reference: TableReference) -> Result<RelationName> {
    if reference
        .catalog()
        .is_some_and(|catalog| catalog != CATALOG_NAME)
    {
        return Err(unsupported(format_args!(
            "changing \"{reference}\", which is in another catalog,"
        )));
    }
    Ok(RelationName::new(
        reference.schema().unwrap_or(DEFAULT_SCHEMA),
        reference.table(),
    ))
}

/// The name of a schema or column, which has no qualifier.
pub(crate) fn single_name(name: &ast::ObjectName) -> Result<String> {
    match name.0.as_slice() {
        [ast::ObjectNamePart::Identifier(identifier)] => Ok(normalize_identifier(identifier)),
        _ => Err(placed(name.span())(
            SqlState::SYNTAX_ERROR.error(format!("the name {name} must not be qualified")),
        )),
    }
}

pub(crate) fn view_column_names(create: &ast::CreateView) -> Result<Vec<String>> {
    let name = |column: &ast::ViewColumnDef| {
        refuse_if(
            column.data_type.is_some() || column.options.is_some(),
            "an option on a view's column",
        )?;
        Ok(normalize_identifier(&column.name))
    };
    create.columns.iter().map(name).collect()
}
