//! Finds the tables of some servers, and checks that they agree with each other and with the request.

mod types;

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::future::try_join_all;
use plaitdb_functions::{Error, SqlState};
use tokio_postgres::Row;
use tokio_postgres::types::Type;

use crate::link::{Address, Pool, Server};
use crate::table::{Colocation, Reading, RemoteColumn, RemoteTable};

const COLUMNS: &str = include_str!("columns.sql");
const SERVER: &str = "SELECT current_setting('server_encoding') = 'UTF8', EXISTS (SELECT FROM pg_catalog.pg_namespace WHERE nspname = $1),
    concat_ws(' ', pg_postmaster_start_time(), current_setting('port'), current_database())";

/// What an ATTACH says.
#[derive(Clone, Debug, Default)]
pub struct AttachRequest {
    pub name: String,
    pub urls: Vec<String>,
    /// On the servers.
    pub schema: String,
    pub replicated: Vec<String>,
    /// For each group, its tables with their columns.
    pub colocated: Vec<Vec<(String, Vec<String>)>>,
}

/// A table as one server has it.
struct Found {
    table: RemoteTable,
    /// Each column's type, as the server spells it.
    declared: BTreeMap<String, String>,
}

struct Listing {
    /// The same by whichever name the database is reached, and different for a copy of it.
    identity: String,
    found: Vec<Found>,
}

pub async fn discover(
    pool: &Arc<Pool>,
    request: &AttachRequest,
) -> Result<Vec<RemoteTable>, Error> {
    request
        .urls
        .iter()
        .try_for_each(|url| Address::parse(url).map(drop))?;
    let servers: Vec<_> = (0..)
        .zip(&request.urls)
        .map(|(number, url)| Server {
            number,
            url: url.clone(),
        })
        .collect();
    let listings = try_join_all(
        servers
            .iter()
            .map(|server| list(pool, server, &request.schema)),
    )
    .await?;
    refuse_repeats(&listings, &servers)?;
    let mut all = BTreeMap::<String, Found>::new();
    for found in listings.into_iter().flat_map(|listing| listing.found) {
        match all.get_mut(&found.table.name) {
            Some(known) => known.merge(found)?,
            None => drop(all.insert(found.table.name.clone(), found)),
        }
    }
    if all.is_empty() {
        return Err(SqlState::UNDEFINED_TABLE
            .error(format!(
                "schema \"{}\" has no tables on these servers",
                request.schema
            ))
            .with_detail("SCHEMA name chooses another."));
    }
    let mut tables = all
        .into_iter()
        .map(|(name, found)| (name, found.table))
        .collect();
    for name in &request.replicated {
        on_all(&mut tables, name, &servers, "REPLICATED")?.is_replicated = true;
    }
    for group in 0..request.colocated.len() {
        colocate(&mut tables, request, group, &servers)?;
    }
    Ok(tables.into_values().collect())
}

fn refuse_repeats(listings: &[Listing], servers: &[Server]) -> Result<(), Error> {
    let mut seen = BTreeMap::new();
    for (listing, server) in listings.iter().zip(servers) {
        if let Some(earlier) = seen.insert(&listing.identity, server) {
            return Err(SqlState::DUPLICATE_OBJECT.error(format!("server {earlier} is listed twice, the second time as {server}, which would double its rows")));
        }
    }
    Ok(())
}

async fn list(pool: &Arc<Pool>, server: &Server, schema: &str) -> Result<Listing, Error> {
    let mut lease = pool.begin(server, None).await?;
    let (client, driver) = lease.parts();
    let (is_utf8, has_schema, identity, mut found) = driver
        .drive(async {
            let parameters = [(&schema as _, Type::TEXT)];
            let about = client.query_typed_one(SERVER, &parameters).await?;
            let mut found = Vec::new();
            for row in client.query_typed(COLUMNS, &parameters).await? {
                add_column(&mut found, &row, server, schema)?;
            }
            Ok((
                about.try_get(0)?,
                about.try_get::<_, bool>(1)?,
                about.try_get(2)?,
                found,
            ))
        })
        .await?;
    lease.finish().await?;
    if !has_schema {
        return Err(SqlState::INVALID_SCHEMA_NAME
            .error(format!("server {server} has no schema \"{schema}\"")));
    }
    found
        .iter_mut()
        .for_each(|found| found.table.is_utf8 = is_utf8);
    Ok(Listing { identity, found })
}

fn add_column(
    found: &mut Vec<Found>,
    row: &Row,
    server: &Server,
    schema: &str,
) -> Result<(), tokio_postgres::Error> {
    let (table, name): (String, String) = (row.try_get("table_name")?, row.try_get("column_name")?);
    let mut last = match found.pop_if(|last| last.table.name == table) {
        Some(last) => last,
        None => Found {
            table: RemoteTable {
                schema: schema.to_owned(),
                name: table,
                columns: Vec::new(),
                servers: vec![server.clone()],
                is_replicated: false,
                colocations: Vec::new(),
                can_be_sampled: row.try_get("is_stored")?,
                is_utf8: false,
                profile: Default::default(),
            },
            declared: BTreeMap::new(),
        },
    };
    let (sql_type, reading) = types::held_as(row.try_get("base_type")?, row.try_get("modifier")?);
    let reading = if row.try_get("is_exact")? {
        reading
    } else {
        Reading::AsExactText
    };
    last.declared.insert(name.clone(), row.try_get("declared")?);
    last.table.columns.push(RemoteColumn {
        name,
        sql_type,
        reading,
    });
    found.push(last);
    Ok(())
}

impl Found {
    /// The order of the columns may differ.
    fn merge(&mut self, other: Self) -> Result<(), Error> {
        let held = |found: &Self, name: &str| {
            found
                .table
                .columns
                .iter()
                .find(|column| column.name == name)
                .map(|column| column.sql_type.clone())
        };
        let mut names = self.declared.keys().chain(other.declared.keys());
        if let Some(name) = names.find(|name| {
            self.declared.get(*name) != other.declared.get(*name)
                || held(self, name) != held(&other, name)
        }) {
            let [one, another] = [&*self, &other].map(|found| {
                format!(
                    "{} on {}",
                    found.declared.get(name).map_or("missing", String::as_str),
                    found.table.servers[0]
                )
            });
            return Err(SqlState::DATATYPE_MISMATCH.error(format!(
                "the servers disagree on table \"{}\": column \"{name}\" is {one} but {another}",
                self.table.name
            )));
        }
        let (table, other) = (&mut self.table, other.table);
        for inexact in other
            .columns
            .iter()
            .filter(|column| column.reading == Reading::AsExactText)
        {
            table
                .columns
                .iter_mut()
                .filter(|column| column.name == inexact.name)
                .for_each(|column| column.reading = inexact.reading);
        }
        table.servers.extend(other.servers);
        table.can_be_sampled &= other.can_be_sampled;
        table.is_utf8 &= other.is_utf8;
        Ok(())
    }
}

fn on_all<'a>(
    tables: &'a mut BTreeMap<String, RemoteTable>,
    name: &str,
    servers: &[Server],
    clause: &str,
) -> Result<&'a mut RemoteTable, Error> {
    let lacks = |server| {
        SqlState::UNDEFINED_TABLE.error(format!(
            "{clause} names table \"{name}\", which server {server} does not have"
        ))
    };
    let table = tables.get_mut(name).ok_or_else(|| lacks(&servers[0]))?;
    servers
        .iter()
        .find(|server| !table.servers.contains(server))
        .map_or(Ok(table), |server| Err(lacks(server)))
}

fn colocate(
    tables: &mut BTreeMap<String, RemoteTable>,
    request: &AttachRequest,
    group: usize,
    servers: &[Server],
) -> Result<(), Error> {
    let members = &request.colocated[group];
    for (name, key) in members {
        let table = on_all(tables, name, servers, "COLOCATED")?;
        let invalid = |why: &str| {
            Err(SqlState::INVALID_OBJECT_DEFINITION
                .error(format!("table \"{name}\" cannot be COLOCATED: {why}")))
        };
        if table.is_replicated {
            return invalid("it is REPLICATED");
        }
        if key.len() != members[0].1.len() {
            return invalid(&format!(
                "it lists another number of columns than \"{}\"",
                members[0].0
            ));
        }
        let position = |column: &String| {
            let missing = || {
                SqlState::UNDEFINED_COLUMN
                    .error(format!("table \"{name}\" has no column \"{column}\""))
            };
            table
                .columns
                .iter()
                .position(|known| known.name == *column)
                .ok_or_else(missing)
        };
        let columns = key.iter().map(position).collect::<Result<_, _>>()?;
        table.colocations.push(Colocation {
            attachment: request.name.clone(),
            group,
            columns,
        });
    }
    Ok(())
}
