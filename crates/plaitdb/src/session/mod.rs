//! Builds DataFusion sessions over a database, and adds a database to other people's sessions.

mod activity;
mod binding;
mod blends;
mod catalog;
mod cluster;
mod constraints;
pub(crate) mod expressions;
mod information;
mod instants;
mod padding;
mod plain_ddl;
mod plain_statements;
pub(crate) mod postgres;
pub(crate) mod presence;
mod schema;
mod sequences;
mod session_tables;
pub(crate) mod settings;
mod side_effects;
mod spill;
mod system;
mod views;

use std::borrow::Cow;
use std::sync::Arc;

use datafusion::catalog::{CatalogProviderList, MemoryCatalogProviderList};
use datafusion::common::config::ConfigNonZeroUsize;
use datafusion::common::human_readable_size;
use datafusion::execution::disk_manager::DiskManagerBuilder;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::execution::{FunctionRegistry, SessionState, SessionStateBuilder};
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::AnalyzerRule;
use datafusion::physical_optimizer::optimizer::PhysicalOptimizer;
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion::sql::parser::Statement;
use plaitdb_federation::PushToServers;
use plaitdb_functions::with_postgres_semantics;
use plaitdb_optimizer::internal::with_corrections;
use plaitdb_optimizer::{SharedMemoryPool, count_duplicates, with_optimizer};
use plaitdb_tables::{AmbiguousFilterGuard, DEFAULT_SCHEMA, RowChanges, UseBlends, UseIndexes};

pub(crate) use binding::{Binding, SEARCH_PATH, resolve};
use catalog::PlaitCatalog;
pub(crate) use instants::with_offsets;
use plain_statements::PlainStatements;
pub(crate) use sequences::{NEXT_VALUE, sequence_named};
pub(crate) use session_tables::SessionTables;
use spill::SpillFiles;
pub(crate) use views::view_definition;

use crate::files::{HeapFileFactory, StoresFromEnvironment};
use crate::options::Resources;
use crate::{Database, Result, SqlState, sql};

/// What a database is called in its own sessions.
pub const CATALOG_NAME: &str = "plait";

const PARALLEL_SORT_BYTES: usize = 128 << 20;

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
    // DataFusion's two planners disagree on whether some simplified conditions can be NULL.
    options.execution.skip_physical_aggregate_schema_check = true;
    // Sorts that run side by side starve each other's merges when each has little memory.
    let sorts_in_parallel = resources.working_bytes / resources.threads >= PARALLEL_SORT_BYTES;
    options.optimizer.repartition_sorts = sorts_in_parallel;
    options.optimizer.repartition_windows = sorts_in_parallel;
    // Each partition of a sort sets this much aside, which must fit a small memory limit.
    let reserve = &mut options.execution.sort_spill_reservation_bytes;
    *reserve = (*reserve).min(resources.working_bytes / resources.threads / 8);

    let limit = format!(
        "the memory limit of {}, of which {} is for queries",
        human_readable_size(resources.working_bytes + resources.buffer_pool_bytes),
        human_readable_size(resources.working_bytes)
    );
    let spill_files = Arc::new(SpillFiles::new(resources.spill_directory.clone()));
    let runtime = RuntimeEnvBuilder::new()
        .with_memory_pool(Arc::new(
            SharedMemoryPool::new(resources.working_bytes).described_as(limit),
        ))
        .with_object_store_registry(Arc::new(StoresFromEnvironment::default()))
        .with_disk_manager_builder(
            DiskManagerBuilder::default().with_temp_file_factory(spill_files),
        )
        .build_arc()?;

    let mut builder = with_optimizer(with_postgres_semantics(
        SessionStateBuilder::new()
            .with_config(config)
            .with_runtime_env(runtime),
    ));
    builder
        .scalar_functions()
        .get_or_insert_default()
        .push(Arc::new(cluster::Bucket::new().into()));
    builder
        .table_factories()
        .get_or_insert_default()
        .insert("SIMPLEDB".to_owned(), Arc::new(HeapFileFactory));
    add_rules(&mut builder, RowChanges::default());
    Ok(builder.build())
}

fn add_rules(builder: &mut SessionStateBuilder, row_changes: RowChanges) {
    let rules = &mut builder.analyzer().get_or_insert_default().rules;
    if rules.iter().all(|rule| rule.name() != row_changes.name()) {
        rules.insert(0, Arc::new(row_changes));
    }
    // Plait's keys and its rewritten subqueries expose these faults in any session that reads them.
    with_corrections(builder);
    let rules = &mut builder
        .physical_optimizers()
        .get_or_insert_with(PhysicalOptimizer::new)
        .rules;
    AmbiguousFilterGuard::install(rules);
    UseIndexes::install(rules);
    UseBlends::install(rules);
    PushToServers::install(rules);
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
        checks_reads: true,
    }
}

/// Makes `state` plan queries whatever the user may read.
pub(crate) fn skip_read_checks(state: &mut SessionState, binding: &Arc<Binding>) {
    let catalog = PlaitCatalog {
        name: CATALOG_NAME.to_owned(),
        binding: binding.clone(),
        session_tables: Arc::default(),
        checks_reads: false,
    };
    let catalogs = MemoryCatalogProviderList::new();
    catalogs.register_catalog(CATALOG_NAME.to_owned(), Arc::new(catalog));
    state.register_catalog_list(Arc::new(catalogs));
}

pub(crate) async fn plan_statement(
    state: &SessionState,
    binding: &Arc<Binding>,
    mut statement: Statement,
) -> Result<LogicalPlan> {
    let (mut state, mut planned) = (Cow::Borrowed(state), &mut statement);
    while let Statement::Explain(explain) = planned {
        planned = &mut explain.statement;
    }
    let (mut resolved, mut has_effects) = (Default::default(), false);
    if let Statement::Statement(planned) = planned {
        binding.spell_out_casts(planned)?;
        sql::name_inner_outputs(planned)?;
        sql::respell_idioms(planned)?;
        let mentions = sql::respell_subqueries(planned)?;
        for name in &mentions.without_heirs {
            sql::refuse_if(
                binding.attached_table(name).is_some(),
                "ONLY on a table of attached servers",
            )?;
        }
        has_effects = mentions
            .functions
            .iter()
            .any(|name| side_effects::has_effect(name));
        // Each statement copies its state, which is cheaper without these.
        for name in mentions.functions {
            if let Some(function) = postgres::function(binding, &name, &state) {
                state.to_mut().register_udf(function)?;
            }
        }
        sql::spell_out_shared_columns(planned, &state).await?;
        resolved = sql::resolve_scopes(planned, &state)?;
    }
    let mut plan = resolved.finish(state.statement_to_plan(statement).await?)?;
    if has_effects {
        plan = side_effects::mind_effects(plan)?;
    }
    Ok(count_duplicates(padding::mind_padding(plan)?)?)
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
