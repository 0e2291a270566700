//! CREATE TYPE and ALTER TYPE.

use datafusion::sql::sqlparser::ast::{self, AlterTypeAddValuePosition, AlterTypeOperation};
use plaitdb_functions::{SqlState, normalize_identifier};
use plaitdb_tables::{Definition, EnumChange};

use super::Dispatcher;
use crate::sql::unsupported;
use crate::{Outcome, Result};

fn label_of(written: ast::Ident) -> Result<String> {
    match written.quote_style {
        Some('\'') => Ok(written.value),
        _ => {
            Err(SqlState::SYNTAX_ERROR
                .error(format!("the label {written} must be in single quotes")))
        }
    }
}

impl Dispatcher<'_> {
    pub(super) async fn create_type(
        &self,
        name: ast::ObjectName,
        kind: Option<ast::UserDefinedTypeRepresentation>,
    ) -> Result<Outcome> {
        let Some(ast::UserDefinedTypeRepresentation::Enum { labels }) = kind else {
            return Err(unsupported("CREATE TYPE other than AS ENUM"));
        };
        let (name, labels) = (
            self.new_name(&name, false)?,
            labels.into_iter().map(label_of).collect::<Result<_>>()?,
        );
        self.define("CREATE TYPE", Definition::CreateEnum { name, labels })
            .await
    }

    pub(super) async fn alter_type(&self, alter: ast::AlterType) -> Result<Outcome> {
        let change = match alter.operation {
            AlterTypeOperation::Rename(rename) => {
                EnumChange::Rename(normalize_identifier(&rename.new_name))
            }
            AlterTypeOperation::RenameValue(rename) => EnumChange::RenameLabel {
                from: label_of(rename.from)?,
                to: label_of(rename.to)?,
            },
            AlterTypeOperation::AddValue(add) => EnumChange::Add {
                label: label_of(add.value)?,
                if_not_exists: add.if_not_exists,
                beside: match add.position {
                    Some(AlterTypeAddValuePosition::Before(other)) => {
                        Some((label_of(other)?, false))
                    }
                    Some(AlterTypeAddValuePosition::After(other)) => Some((label_of(other)?, true)),
                    None => None,
                },
            },
        };
        self.define(
            "ALTER TYPE",
            Definition::AlterEnum(self.stored_name(&alter.name)?, change),
        )
        .await
    }
}
