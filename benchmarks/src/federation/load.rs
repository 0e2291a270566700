//! Scatters TPC-H over some databases, and puts `postgres_fdw` in front of them.

use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, Write};

use plaitdb::Database;
use rand::prelude::*;

use super::{CACHE_BYTES, PARTS, REPLICATED};
use crate::Result;
use crate::loading::{Keys, Workspace, literal};
use crate::postgres::Postgres;

pub async fn load(workspace: &Workspace, server: &Postgres, scale: f64) -> Result<()> {
    let (front, files) = (
        server.start(CACHE_BYTES).await?,
        tempfile::tempdir_in(workspace.path(""))?,
    );
    Postgres::admit_to(files.path())?;
    let source = Database::open(files.path().join("source"))?.connect();
    source.execute(&format!("CALL tpch({scale})")).await?;
    let mut clients = Vec::new();
    for part in PARTS {
        front
            .batch_execute(&format!("CREATE DATABASE {part}"))
            .await?;
        let client = server.connect(part).await?;
        client
            .batch_execute(&Vec::from_iter(workspace.definitions(Keys::Primary)).join(";"))
            .await?;
        clients.push(client);
    }
    let (whole, paths) = (
        files.path().join("whole.csv"),
        PARTS.map(|part| files.path().join(part)),
    );
    let random = &mut StdRng::seed_from_u64(0);
    for table in workspace.tables() {
        source
            .execute(&format!(
                "COPY {table} TO {} (FORMAT csv, HEADER false)",
                literal(&whole)
            ))
            .await?;
        let mut outputs = paths
            .iter()
            .map(|path| File::create(path).map(BufWriter::new))
            .collect::<std::io::Result<Vec<_>>>()?;
        for line in BufReader::new(File::open(&whole)?).lines() {
            writeln!(outputs[random.random_range(0..PARTS.len())], "{}", line?)?;
        }
        outputs.iter_mut().try_for_each(Write::flush)?;
        let copies = clients.iter().zip(&paths).map(async |(client, path)| {
            let path = literal(if REPLICATED.contains(&table) { &whole } else { path });
            client.batch_execute(&format!("TRUNCATE {table}; COPY {table} FROM {path} (FORMAT csv, FREEZE); ANALYZE {table}")).await
        });
        futures::future::try_join_all(copies).await?;
    }

    let mut script = Vec::from_iter(workspace.definitions(Keys::None));
    script.push("CREATE EXTENSION postgres_fdw".to_owned());
    for part in PARTS {
        script.push(format!(
            "CREATE SERVER {part} FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host {}, dbname '{part}',
                fetch_size '10000', async_capable 'true', use_remote_estimate 'true');
            CREATE USER MAPPING FOR bench SERVER {part} OPTIONS (user 'bench')",
            literal(server.socket_directory())
        ));
        for table in workspace
            .tables()
            .filter(|table| part == PARTS[0] || !REPLICATED.contains(table))
        {
            script.push(format!("CREATE FOREIGN TABLE {table}_{part} () INHERITS ({table}) SERVER {part} OPTIONS (table_name '{table}')"));
        }
    }
    script.extend(workspace.tables().map(|table| format!("ANALYZE {table}")));
    front.batch_execute(&script.join(";")).await?;
    server.stop()
}
