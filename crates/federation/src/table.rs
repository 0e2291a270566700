//! What is known of a table on attached servers. These structs are a stored format.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::datatypes::{Field, Schema, SchemaRef};
use plaitdb_functions::SqlType;
use serde::{Deserialize, Serialize};

use crate::link::Server;
use crate::profile::ProfileCache;
use crate::sql::quoted_name;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RemoteTable {
    /// As the servers call them.
    pub(crate) schema: String,
    pub(crate) name: String,
    pub(crate) columns: Vec<RemoteColumn>,
    /// Those that have it.
    pub(crate) servers: Vec<Server>,
    pub(crate) is_replicated: bool,
    pub(crate) colocations: Vec<Colocation>,
    /// Views cannot be.
    pub(crate) can_be_sampled: bool,
    /// Under another encoding, text is ordered and counted differently.
    pub(crate) is_utf8: bool,
    #[serde(skip)]
    pub(crate) profile: ProfileCache,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct RemoteColumn {
    pub name: String,
    #[serde(rename = "type")]
    pub sql_type: SqlType,
    pub reading: Reading,
}

/// What makes a column's values mean on the server what they mean here.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Reading {
    Plain,
    AsBigInt,
    /// This also drops the padding of `char(n)`.
    AsText,
    /// For a collation under which unequal texts can be equal.
    AsExactText,
    /// A cast would add a mask to a lone address.
    AsAddress,
}

/// Rows of all tables of the group that agree in their columns are on the same server.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Colocation {
    pub attachment: String,
    pub group: usize,
    pub columns: Vec<usize>,
}

impl RemoteColumn {
    pub(crate) fn term(&self) -> String {
        let name = quoted_name(&self.name);
        match self.reading {
            Reading::Plain => format!("t.{name}"),
            Reading::AsBigInt => format!("t.{name}::int8"),
            Reading::AsAddress => format!("abbrev(t.{name}::inet)"),
            Reading::AsText => format!("t.{name}::text"),
            Reading::AsExactText => format!("(t.{name}::text COLLATE \"C\")"),
        }
    }
}

impl RemoteTable {
    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn columns(&self) -> impl Iterator<Item = (&str, &SqlType)> {
        self.columns
            .iter()
            .map(|column| (column.name.as_str(), &column.sql_type))
    }

    /// Each column takes NULL: a server can drop a constraint at any time.
    pub fn schema(&self) -> SchemaRef {
        let fields = self
            .columns()
            .map(|(name, sql_type)| Field::new(name, sql_type.arrow(), true));
        Arc::new(Schema::new(fields.collect::<Vec<_>>()))
    }

    pub fn urls(&self) -> impl Iterator<Item = &str> {
        self.servers.iter().map(|server| server.url.as_str())
    }

    /// The statement that attaches these tables, which are all those of one attachment.
    pub fn attach_statement(name: &str, tables: &[Self]) -> String {
        let servers: BTreeMap<_, _> = tables
            .iter()
            .flat_map(|table| &table.servers)
            .map(|server| (server.number, &server.url))
            .collect();
        let urls: Vec<_> = servers
            .values()
            .map(|url| format!("'{}'", url.replace('\'', "''")))
            .collect();
        let schema = quoted_name(tables.first().map_or("public", |table| &table.schema));
        let mut statement = format!(
            "ATTACH POSTGRES {} AS {} SCHEMA {schema}",
            urls.join(", "),
            quoted_name(name)
        );
        let mut clauses = BTreeMap::<Option<usize>, Vec<String>>::new();
        for table in tables {
            if table.is_replicated {
                clauses
                    .entry(None)
                    .or_default()
                    .push(quoted_name(&table.name));
            }
            for key in &table.colocations {
                let columns: Vec<_> = key
                    .columns
                    .iter()
                    .map(|column| quoted_name(&table.columns[*column].name))
                    .collect();
                clauses.entry(Some(key.group)).or_default().push(format!(
                    "{} ({})",
                    quoted_name(&table.name),
                    columns.join(", ")
                ));
            }
        }
        for (group, members) in clauses {
            statement += &format!(
                " {} ({})",
                group.map_or("REPLICATED", |_| "COLOCATED"),
                members.join(", ")
            );
        }
        statement
    }

    /// How its rows lie, in words.
    pub fn placement(&self) -> String {
        let names = |key: &Colocation| {
            Vec::from_iter(
                key.columns
                    .iter()
                    .map(|column| &*self.columns[*column].name),
            )
            .join(", ")
        };
        match (self.is_replicated, &self.colocations[..]) {
            (true, _) => "replicated".to_owned(),
            (false, []) => "divided".to_owned(),
            (false, keys) => format!(
                "colocated by ({})",
                Vec::from_iter(keys.iter().map(names)).join("), (")
            ),
        }
    }

    /// The next query asks the servers for their statistics again.
    pub fn forget_statistics(&self) {
        self.profile.clear();
    }

    /// For a FROM clause, under the alias that the columns' terms use.
    pub(crate) fn source(&self) -> String {
        format!(
            "{}.{} AS t",
            quoted_name(&self.schema),
            quoted_name(&self.name)
        )
    }

    /// Those that together have each row once.
    pub(crate) fn holders(&self) -> &[Server] {
        holders(&self.servers, self.is_replicated)
    }
}

pub(crate) fn holders(servers: &[Server], is_replicated: bool) -> &[Server] {
    if is_replicated {
        &servers[..servers.len().min(1)]
    } else {
        servers
    }
}
