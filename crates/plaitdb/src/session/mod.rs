//! Builds DataFusion sessions over a database, and adds a database to other people's sessions.

mod activity;
mod binding;
mod catalog;
mod constraints;
pub(crate) mod expressions;
mod information;
mod plain_ddl;
mod plain_statements;
mod schema;
mod sequences;
mod session_tables;
mod system;
mod views;

use std::num::NonZero;
use std::sync::Arc;

use datafusion::catalog::{CatalogProviderList, MemoryCatalogProviderList};
use datafusion::common::config::ConfigNonZeroUsize;
use datafusion::execution::memory_pool::{FairSpillPool, TrackConsumersPool};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::execution::{FunctionRegistry, SessionState, SessionStateBuilder};
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::AnalyzerRule;
use datafusion::physical_optimizer::optimizer::PhysicalOptimizer;
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion::sql::parser::Statement;
use plaitdb_functions::with_postgres_semantics;
use plaitdb_optimizer::{SoundSubqueries, UnnestForgetsKeys, count_duplicates};
use plaitdb_tables::{AmbiguousFilterGuard, DEFAULT_SCHEMA, RowChanges, UseIndexes};

pub(crate) use binding::{Binding, SEARCH_PATH, resolve};
use catalog::PlaitCatalog;
use plain_statements::PlainStatements;
pub(crate) use sequences::{NEXT_VALUE, sequence_named};
pub(crate) use session_tables::SessionTables;
pub(crate) use views::view_definition;

use crate::options::Resources;
use crate::{Database, Result, SqlState, sql};

/// What a database is called in its own sessions.
pub(crate) const CATALOG_NAME: &str = "plait";

const SHARED_BUILD_BYTES: usize = 256 << 20;

/// The state that each of a database's sessions starts from.
pub(crate) fn template(resources: &Resources) -> Result<SessionState> {
    let mut config = SessionConfig::new()
        .with_default_catalog_and_schema(CATALOG_NAME, DEFAULT_SCHEMA)
        .with_create_default_catalog_and_schema(false)
        .with_target_partitions(resources.threads);
    let options = config.options_mut();
    options.sql_parser.collect_spans = true;
    options.sql_parser.recursion_limit = ConfigNonZeroUsize::try_new(sql::MAX_NESTING)?;
    // Our statistics are never exact, and without this even a tiny table is spread over all cores.
    options
        .execution
        .use_row_number_estimates_to_optimize_partitioning = true;
    // A join that one thread builds spares shuffling its other side, and its filter is a plain
    // range and lookup that the scan can use. More threads make that wait cost more.
    options.optimizer.hash_join_single_partition_threshold = SHARED_BUILD_BYTES / resources.threads;
    options.optimizer.hash_join_single_partition_threshold_rows =
        SHARED_BUILD_BYTES / 32 / resources.threads;
    // A join on keys this dense indexes an array, at up to 1 MiB or 130 bytes a row. The scan
    // tests every row against it, several times faster than against a hash table.
    options.execution.perfect_hash_join_small_build_threshold = 1 << 18;
    options.execution.perfect_hash_join_min_key_density = 0.03;
    // Each partition of a sort sets this much aside, which must fit a small memory limit.
    let reserve = &mut options.execution.sort_spill_reservation_bytes;
    *reserve = (*reserve).min(resources.working_bytes / resources.threads / 8);

    let named_consumers = NonZero::<usize>::MIN.saturating_add(2);
    let pool =
        TrackConsumersPool::new(FairSpillPool::new(resources.working_bytes), named_consumers);
    let runtime = RuntimeEnvBuilder::new()
        .with_memory_pool(Arc::new(pool))
        .build_arc()?;

    let mut builder = with_postgres_semantics(
        SessionStateBuilder::new()
            .with_config(config)
            .with_runtime_env(runtime),
    );
    builder
        .analyzer()
        .get_or_insert_default()
        .rules
        .insert(0, Arc::new(SoundSubqueries));
    add_rules(&mut builder, RowChanges::default());
    Ok(builder.build())
}

fn add_rules(builder: &mut SessionStateBuilder, row_changes: RowChanges) {
    let rules = &mut builder.analyzer().get_or_insert_default().rules;
    if rules.iter().all(|rule| rule.name() != row_changes.name()) {
        rules.insert(0, Arc::new(row_changes));
        // Plait's declared keys expose this fault, so every session that reads them needs the rule.
        rules.insert(0, Arc::new(UnnestForgetsKeys));
    }
    let rules = &mut builder
        .physical_optimizers()
        .get_or_insert_with(PhysicalOptimizer::new)
        .rules;
    AmbiguousFilterGuard::install(rules);
    UseIndexes::install(rules);
}

pub(crate) fn new_context(binding: &Arc<Binding>) -> (SessionContext, Arc<SessionTables>) {
    let catalogs = MemoryCatalogProviderList::new();
    let mut builder = SessionStateBuilder::new_from_existing(binding.database.template().clone());
    let catalog = catalog_with_rules(binding, CATALOG_NAME, &mut builder);
    let session_tables = catalog.session_tables.clone();
    catalogs.register_catalog(CATALOG_NAME.to_owned(), Arc::new(catalog));
    let state = builder.with_catalog_list(Arc::new(catalogs)).build();
    let context =
        SessionContext::new_with_state(sequences::with_functions(state, &binding.session, false));
    session_tables.read_files_with(context.state_weak_ref());
    (context, session_tables)
}

/// A session's catalog. The rules that work with it are added to `builder`.
fn catalog_with_rules(
    binding: &Arc<Binding>,
    name: &str,
    builder: &mut SessionStateBuilder,
) -> PlaitCatalog {
    let session_tables = Arc::new(SessionTables::default());
    let rules = &mut builder.analyzer().get_or_insert_default().rules;
    rules.push(session_tables.planning_observer());
    rules.push(Arc::new(PlainStatements {
        catalog_name: name.to_owned(),
        session: binding.session.clone(),
    }));
    PlaitCatalog {
        name: name.to_owned(),
        binding: binding.clone(),
        session_tables,
    }
}

pub(crate) async fn plan_statement(
    state: &SessionState,
    statement: Statement,
) -> Result<LogicalPlan> {
    Ok(count_duplicates(state.statement_to_plan(statement).await?)?)
}

pub(crate) fn attach(database: &Database, context: &SessionContext, name: &str) -> Result<()> {
    if context.catalog(name).is_some() {
        return Err(SqlState::INVALID_PARAMETER_VALUE
            .error(format!("the context already has a catalog \"{name}\"")));
    }
    // Rules can be put in their place only by building the state again.
    let state = context.state_ref();
    let mut state = state.write();
    let mut builder = SessionStateBuilder::new_from_existing(state.clone())
        .with_session_id(state.session_id().to_owned());
    let catalog = catalog_with_rules(&Binding::new(database), name, &mut builder);
    state
        .catalog_list()
        .register_catalog(name.to_owned(), Arc::new(catalog));
    add_rules(&mut builder, RowChanges::with_checked_expressions());
    let mut rebuilt = builder.build();
    *rebuilt.config_mut() = state.config().clone();
    restore_functions(&state, &mut rebuilt)?;
    *state = rebuilt;
    Ok(())
}

/// Building registers functions in no fixed order, so a built-in's alias can displace the
/// function that the user had put under that name.
fn restore_functions(original: &SessionState, rebuilt: &mut SessionState) -> Result<()> {
    macro_rules! restore {
        ($functions:ident, $register:ident) => {
            for (name, function) in original.$functions() {
                if rebuilt.$functions().get(name) != Some(function) {
                    rebuilt.$register(function.clone())?;
                }
            }
        };
    }
    restore!(scalar_functions, register_udf);
    restore!(aggregate_functions, register_udaf);
    restore!(window_functions, register_udwf);
    Ok(())
}
