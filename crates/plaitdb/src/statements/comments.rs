//! COMMENT ON.

use datafusion::sql::sqlparser::ast::{self, CommentObject};
use plaitdb_functions::SqlState;
use plaitdb_tables::{Commented, Definition, RelationKind};

use super::Dispatcher;
use crate::sql::{single_name, unsupported};
use crate::{Outcome, Result};

impl Dispatcher<'_> {
    pub(super) async fn comment(
        &self,
        kind: CommentObject,
        mut name: ast::ObjectName,
        text: Option<String>,
    ) -> Result<Outcome> {
        let relation = |kind| {
            self.stored_name(&name)
                .map(|name| Commented::Relation(kind, name))
        };
        let object = match kind {
            CommentObject::Table => relation(RelationKind::Table)?,
            CommentObject::View => relation(RelationKind::View)?,
            CommentObject::Index => relation(RelationKind::Index)?,
            CommentObject::Sequence => relation(RelationKind::Sequence)?,
            CommentObject::Type => relation(RelationKind::Enum)?,
            CommentObject::Schema => Commented::Schema(single_name(&name)?),
            CommentObject::Column if name.0.len() > 1 => {
                let column = ast::ObjectName(name.0.split_off(name.0.len() - 1));
                Commented::Column(self.stored_name(&name)?, single_name(&column)?)
            }
            CommentObject::Column => {
                return Err(SqlState::SYNTAX_ERROR.error("column name must be qualified"));
            }
            other => return Err(unsupported(format_args!("COMMENT ON {other}"))),
        };
        self.define("COMMENT", Definition::Comment(object, text))
            .await
    }
}
