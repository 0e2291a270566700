//! Plans views. A view's text is planned anew on each use, against only the relations that it read
//! when it was made, under the names that they had then.

use std::collections::HashSet;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::{
    CatalogProvider, CatalogProviderList, MemoryCatalogProviderList, SchemaProvider, TableProvider,
};
use datafusion::common::Result;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::datasource::{ViewTable, provider_as_source};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, ident};
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast;
use plaitdb_functions::SqlType;
use plaitdb_tables::{
    ColumnDefinition, Privilege, RelationName, Securable, User, ViewDefinition, ViewSource,
};

use super::catalog::PlaitCatalog;
use super::schema::stored_provider;
use super::{
    Binding, CATALOG_NAME, SEARCH_PATH, plan_statement, postgres, resolve, sequences, with_offsets,
};
use crate::statements::declared_type;
use crate::{SqlState, sql};

pub(super) async fn view_provider(
    binding: &Arc<Binding>,
    view: &ViewDefinition,
) -> Result<Arc<dyn TableProvider>> {
    let catalog = binding.session.latest_catalog();
    let reader = match catalog
        .rights(&Securable::Relation(view.name.clone()))
        .owner
    {
        _ if view.name.is_temporary() => binding.session.user().cloned(),
        Some(owner) => Some(catalog.user(&owner)?.clone()),
        None => None,
    };
    let plan = plan_view(binding, sql::parse_query(&view.query)?, &view.reads, reader)
        .await?
        .1;
    let columns = plan.schema().columns().into_iter().zip(&view.columns);
    let named: Vec<_> = columns
        .map(|(column, declared)| Expr::Column(column).alias(&declared.name))
        .collect();
    let plan = LogicalPlanBuilder::from(plan).project(named)?.build()?;
    Ok(Arc::new(ViewTable::new(plan, Some(view.query.clone()))))
}

fn query_statement(query: ast::Query) -> Statement {
    Statement::Statement(Box::new(ast::Statement::Query(Box::new(query))))
}

/// The plan as written, and analyzed, since the session that reads the view may lack Plait's rules.
async fn plan_view(
    binding: &Arc<Binding>,
    query: ast::Query,
    sources: &[ViewSource],
    reader: Option<User>,
) -> Result<(LogicalPlan, LogicalPlan)> {
    let mut state =
        sequences::with_functions(binding.database.template().clone(), &binding.session, false);
    state.config_mut().options_mut().catalog.default_schema = SEARCH_PATH.to_owned();
    let catalogs = MemoryCatalogProviderList::new();
    let bound = Sources {
        binding: binding.clone(),
        sources: sources.into(),
        schema: String::new(),
        reader,
    };
    catalogs.register_catalog(CATALOG_NAME.to_owned(), Arc::new(bound));
    state.register_catalog_list(Arc::new(catalogs));
    let mut query = Box::new(ast::Statement::Query(Box::new(query)));
    sql::name_outputs(&mut query);
    let plan = plan_statement(&state, binding, Statement::Statement(query)).await?;
    Ok((plan.clone(), super::expressions::analyze(&state, plan)?))
}

/// Checks that `query` needs nothing but the database, and records its columns and what it reads.
pub(crate) async fn view_definition(
    binding: &Arc<Binding>,
    name: RelationName,
    column_names: Vec<String>,
    query: ast::Query,
) -> crate::Result<ViewDefinition> {
    let (text, catalog, mut reads) = (query.to_string(), binding.session.catalog(), Vec::new());
    // The stored text is what will be planned from now on.
    if sql::parse_query(&text).ok().as_ref() != Some(&query) {
        return Err(SqlState::FEATURE_NOT_SUPPORTED.error("this query cannot be stored as a view"));
    }
    for reference in binding
        .database
        .template()
        .resolve_table_references(&query_statement(query.clone()))?
    {
        let current = resolve(&binding.session, &catalog, &reference)?;
        if let Some(relation) = catalog.relation(&current) {
            let written =
                RelationName::new(reference.schema().unwrap_or(SEARCH_PATH), reference.table());
            let columns = relation
                .columns()
                .iter()
                .map(|column| (column.name.clone(), column.name.clone()))
                .collect();
            reads.push(ViewSource {
                written,
                current,
                columns,
                is_altered: false,
            });
        }
    }
    let (written, plan) = plan_view(binding, query, &reads, binding.session.user().cloned())
        .await
        .map_err(|error| match crate::Error::from(error) {
            missing if missing.sqlstate() == SqlState::UNDEFINED_TABLE => {
                missing.with_detail("a view can read only stored tables and views")
            }
            other => other,
        })?;
    let used = column_names_in(&written)?;
    reads
        .iter_mut()
        .for_each(|source| source.columns.retain(|(name, _)| used.contains(name)));

    let fields = plan.schema().fields();
    if column_names.len() > fields.len() {
        return Err(
            SqlState::SYNTAX_ERROR.error("CREATE VIEW specifies more column names than columns")
        );
    }
    let mut columns = Vec::new();
    for (position, field) in fields.iter().enumerate() {
        let name = column_names
            .get(position)
            .map_or(sql::shown_name(field.name()), String::as_str);
        let declared = declared_type(&written, position)
            .filter(|declared| declared.arrow() == *field.data_type());
        columns.push(ColumnDefinition::new(
            name,
            declared.map_or_else(|| SqlType::for_field(field), Ok)?,
        ));
    }
    Ok(ViewDefinition {
        name,
        query: with_offsets(&text, binding.session.settings().time_zone, || Ok(plan))?,
        columns,
        reads,
    })
}

fn column_names_in(plan: &LogicalPlan) -> Result<HashSet<String>> {
    let mut names = HashSet::new();
    plan.apply_with_subqueries(|node| {
        node.apply_expressions(|expr| {
            expr.apply(|part| {
                if let Expr::Column(column) | Expr::OuterReferenceColumn(_, column) = part {
                    names.insert(column.name.clone());
                }
                Ok(TreeNodeRecursion::Continue)
            })
        })
    })?;
    Ok(names)
}

/// The catalog that a view's text is planned against, or one schema of that.
#[derive(Clone, Debug)]
struct Sources {
    binding: Arc<Binding>,
    sources: Arc<[ViewSource]>,
    schema: String,
    /// Whose privileges count: the view's owner's.
    reader: Option<User>,
}

impl Sources {
    fn source(&self, name: &str) -> Option<&ViewSource> {
        self.sources
            .iter()
            .find(|source| source.written.schema == self.schema && source.written.name == name)
    }
}

impl CatalogProvider for Sources {
    fn schema_names(&self) -> Vec<String> {
        Vec::new()
    }

    fn schema(&self, name: &str) -> Option<Arc<dyn SchemaProvider>> {
        PlaitCatalog::built_in_schema(CATALOG_NAME, &self.binding, &Arc::default(), name).or_else(
            || {
                Some(Arc::new(Self {
                    schema: name.to_owned(),
                    ..self.clone()
                }))
            },
        )
    }
}

#[async_trait]
impl SchemaProvider for Sources {
    fn table_names(&self) -> Vec<String> {
        Vec::new()
    }

    fn table_exist(&self, name: &str) -> bool {
        self.source(name).is_some()
    }

    async fn table(&self, name: &str) -> Result<Option<Arc<dyn TableProvider>>> {
        let catalog = self.binding.session.catalog();
        let Some((source, relation)) = self
            .source(name)
            .and_then(|source| Some((source, catalog.relation(&source.current)?)))
        else {
            return postgres::table(&self.binding, name);
        };
        let latest = self.binding.session.latest_catalog();
        latest
            .powers_of(self.reader.as_ref())
            .require(Privilege::Select, relation.name())?;
        let provider = stored_provider(&self.binding, relation).await?;
        if !source.is_altered {
            return Ok(Some(provider));
        }
        let as_written = source
            .columns
            .iter()
            .map(|(written, now)| ident(now).alias(written));
        let rows = LogicalPlanBuilder::scan(
            source.current.reference(),
            provider_as_source(provider),
            None,
        )?;
        Ok(Some(Arc::new(ViewTable::new(
            rows.project(as_written)?.build()?,
            None,
        ))))
    }
}
