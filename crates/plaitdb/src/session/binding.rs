//! A database as one session uses it.

use plaitdb_functions::SqlType;
use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use datafusion::common::{DFSchema, TableReference};
use datafusion::execution::SessionState;
use datafusion::logical_expr::Expr;
use datafusion::sql::sqlparser::ast::ObjectName;
use parking_lot::Mutex;
use plaitdb_functions::assign_expr;
use plaitdb_tables::{
    Catalog, ColumnDefinition, PlaitTable, Relation, RelationName, RemoteDefinition, Session,
    TableDefinition,
};

use super::expressions::plan_expr;
use super::postgres::Objects;
use super::{CATALOG_NAME, sequences};
use crate::internal::Login;
use crate::sql::{self, unsupported};
use crate::{Database, Result, SqlState};

/// Stands for the schema of a name that has none. No real schema can be called so.
pub(crate) const SEARCH_PATH: &str = "";
/// What every session calls its own temporary schema.
pub(super) const OWN_TEMPORARY_SCHEMA: &str = "pg_temp";

#[derive(Debug)]
pub(crate) struct Binding {
    pub session: Arc<Session>,
    /// Where the client's relative paths start.
    directory: Option<PathBuf>,
    is_without_files: bool,
    pub(super) postgres_objects: Mutex<Option<Arc<Objects>>>,
    for_defaults: OnceLock<SessionState>,
    /// Last, so that the store is still open when the session ends.
    pub database: Database,
}

impl Binding {
    /// `None` if the name is anything else's, or nothing's.
    pub(crate) fn attached_table(&self, name: &ObjectName) -> Option<Arc<RemoteDefinition>> {
        let catalog = self.session.catalog();
        match catalog
            .relation(&resolve(&self.session, &catalog, &crate::sql::reference(name).ok()?).ok()?)?
        {
            Relation::Remote(remote) => Some(remote.clone()),
            _ => None,
        }
    }

    pub(crate) fn enum_named(&self, name: &TableReference) -> Option<SqlType> {
        let catalog = self.session.catalog();
        match catalog.relation(&resolve(&self.session, &catalog, name).ok()?)? {
            Relation::Enum(definition) => Some(SqlType::Enum(definition.members.clone())),
            _ => None,
        }
    }

    pub(crate) fn new(database: &Database) -> Arc<Self> {
        Self::for_login(database, &Login::default())
    }

    pub(crate) fn for_login(database: &Database, login: &Login) -> Arc<Self> {
        Arc::new(Self {
            session: Session::new(database.tables(), login.user.clone()),
            directory: login.directory.clone(),
            is_without_files: login.is_without_files,
            postgres_objects: Mutex::default(),
            for_defaults: OnceLock::new(),
            database: database.clone(),
        })
    }

    /// Every path or URL in SQL passes here.
    pub(crate) fn file_path(&self, written: &str) -> Result<String> {
        self.session
            .require_superuser("use the server's files or a URL")?;
        if self.is_without_files {
            return Err(SqlState::INSUFFICIENT_PRIVILEGE.error("files cannot be used through a process of another account, which has the database open"));
        }
        let authority = written
            .split_once("://")
            .and_then(|(_, rest)| rest.split('/').next());
        if authority
            .and_then(|authority| authority.rsplit_once('@'))
            .is_some_and(|(login, _)| login.contains(':'))
        {
            return Err(SqlState::INVALID_PARAMETER_VALUE.error("a URL cannot hold a password"));
        }
        Ok(match &self.directory {
            Some(directory) if !written.contains("://") => {
                directory.join(written).to_string_lossy().into_owned()
            }
            // Only an import reads standard input.
            _ if written == "-" => "./-".to_owned(),
            _ => written.to_owned(),
        })
    }

    pub(crate) fn table_provider(&self, table: Arc<TableDefinition>) -> Result<Arc<PlaitTable>> {
        let mut defaults = HashMap::new();
        for column in table.columns() {
            defaults.extend(
                self.planned_default(column)?
                    .map(|default| (column.name.clone(), default)),
            );
        }
        Ok(Arc::new(PlaitTable::new(
            self.session.clone(),
            table,
            defaults,
        )))
    }

    /// Defaults use only Plait's own functions, so that they mean the same in every session.
    pub(crate) fn planned_default(&self, column: &ColumnDefinition) -> Result<Option<Expr>> {
        let Some(text) = &column.default else {
            return Ok(None);
        };
        let state = self.for_defaults.get_or_init(|| {
            sequences::with_functions(self.database.template().clone(), &self.session, true)
        });
        let value = plan_expr(state, sql::parse_expr(text)?, &DFSchema::empty())?;
        Ok(Some(assign_expr(value, &column.sql_type)))
    }
}

/// What a name stands for in a session, whether or not that exists.
pub(crate) fn resolve(
    session: &Session,
    catalog: &Catalog,
    reference: &TableReference,
) -> Result<RelationName> {
    if reference
        .catalog()
        .is_some_and(|catalog| catalog != CATALOG_NAME)
    {
        return Err(unsupported(format_args!(
            "changing \"{reference}\", which is in another catalog,"
        )));
    }
    let name = resolve_in(
        session,
        catalog,
        reference.schema().unwrap_or(SEARCH_PATH),
        reference.table(),
    );
    if session.can_see(&name) {
        Ok(name)
    } else {
        Err(name.undefined())
    }
}

pub(super) fn resolve_in(
    session: &Session,
    catalog: &Catalog,
    schema: &str,
    name: &str,
) -> RelationName {
    match schema {
        SEARCH_PATH => session.resolve(catalog, name),
        OWN_TEMPORARY_SCHEMA => RelationName::new(session.temporary_schema(), name),
        _ => RelationName::new(schema, name),
    }
}
