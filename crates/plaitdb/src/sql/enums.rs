//! Turns the names of enums into their types, which need no catalog, and back.

use datafusion::sql::sqlparser::ast::{self, ArrayElemTypeDef, DataType, Expr, VisitMut};
use plaitdb_functions::SqlType;

use super::{Node, reference, walk};
use crate::Result;
use crate::session::Binding;

/// What a spelled enum starts and ends with. No quote comes between them.
const SPELLING: (&str, &str) = ("ENUM('", "')");

/// Stored SQL, as a user would write it.
pub(crate) fn with_enum_names(mut text: &str) -> String {
    let mut shown = String::new();
    while let Some(start) = text.find(SPELLING.0) {
        let inner = start + SPELLING.0.len();
        let end = text[inner..]
            .find(SPELLING.1)
            .map_or(inner, |length| inner + length + SPELLING.1.len());
        let named = text[start..end]
            .parse()
            .map(|known: SqlType| known.sql_name());
        shown.extend([
            &text[..start],
            named.as_deref().unwrap_or(&text[start..end]),
        ]);
        text = &text[end..];
    }
    shown + text
}

impl Binding {
    pub(crate) fn spell_out_type(&self, written: &mut DataType) {
        match written {
            DataType::Array(
                ArrayElemTypeDef::SquareBracket(item, _) | ArrayElemTypeDef::AngleBracket(item),
            ) => self.spell_out_type(item),
            DataType::Struct(fields, _) => fields
                .iter_mut()
                .for_each(|field| self.spell_out_type(&mut field.field_type)),
            DataType::Custom(name, modifiers) if modifiers.is_empty() => {
                let found = reference(name)
                    .ok()
                    .and_then(|name| self.enum_named(&name))
                    .map(|found| found.to_string());
                if let Some(tag) = found
                    .as_ref()
                    .and_then(|text| text.strip_prefix(SPELLING.0)?.strip_suffix(SPELLING.1))
                {
                    *written = DataType::Enum(vec![ast::EnumMember::Name(tag.to_owned())], None);
                }
            }
            _ => {}
        }
    }

    /// In casts, and in the columns that are declared.
    pub(crate) fn spell_out_enums(&self, statement: &mut ast::Statement) -> Result<()> {
        match statement {
            ast::Statement::CreateTable(create) => create
                .columns
                .iter_mut()
                .for_each(|column| self.spell_out_type(&mut column.data_type)),
            ast::Statement::AlterTable(alter) => {
                for operation in &mut alter.operations {
                    if let ast::AlterTableOperation::AddColumn {
                        column_def: ast::ColumnDef { data_type, .. },
                        ..
                    }
                    | ast::AlterTableOperation::AlterColumn {
                        op: ast::AlterColumnOperation::SetDataType { data_type, .. },
                        ..
                    } = operation
                    {
                        self.spell_out_type(data_type);
                    }
                }
            }
            _ => {}
        }
        self.spell_out_casts(statement)
    }

    pub(crate) fn spell_out_casts(&self, syntax: &mut impl VisitMut) -> Result<()> {
        walk(syntax, &mut |node| {
            if let Node::Expr(Expr::Cast { data_type, .. }) = node {
                self.spell_out_type(data_type);
            }
            Ok(())
        })
    }
}
