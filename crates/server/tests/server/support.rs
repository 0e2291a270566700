use std::net::SocketAddr;

use plaitdb::datafusion::arrow::array::RecordBatch;
use plaitdb::{Database, TextFormatter};
use plaitdb_server::{PASSWORD_FILE, Server, ServerOptions};
use tempfile::TempDir;
use tokio_postgres::{Client, Config, NoTls};

pub struct Served {
    pub server: Server,
    pub password: String,
    pub database: Database,
    pub directory: TempDir,
}

pub async fn serve(options: ServerOptions) -> Served {
    let (directory, free) = (
        tempfile::tempdir().unwrap(),
        SocketAddr::from(([127, 0, 0, 1], 0)),
    );
    let database = Database::open(directory.path()).unwrap();
    let server = Server::start(
        &database,
        directory.path(),
        options.listen(free).flight(free),
    )
    .await
    .unwrap();
    let password = std::fs::read_to_string(directory.path().join(PASSWORD_FILE))
        .unwrap()
        .trim()
        .to_owned();
    Served {
        server,
        password,
        database,
        directory,
    }
}

impl Served {
    pub async fn postgres(&self) -> Client {
        let port = self.server.postgres_address().unwrap().port();
        let connecting = Config::new()
            .host("127.0.0.1")
            .port(port)
            .user("admin")
            .password(&self.password)
            .connect(NoTls)
            .await;
        let (client, connection) = connecting.unwrap();
        tokio::spawn(connection);
        client
    }

    pub async fn remote(&self) -> plaitdb_client::Connection {
        let url = format!("plait://{}", self.server.flight_address().unwrap());
        plaitdb_client::Connection::connect(&url, Some(&self.password))
            .await
            .unwrap()
    }
}

/// Each row as its values between bars.
pub fn lines(batches: &[RecordBatch]) -> Vec<String> {
    let line = |batch: &RecordBatch, row| {
        let values = batch.columns().iter().map(|values| {
            TextFormatter::new(values)
                .unwrap()
                .text(row)
                .unwrap()
                .unwrap_or_default()
        });
        values.collect::<Vec<_>>().join("|")
    };
    batches
        .iter()
        .flat_map(|batch| (0..batch.num_rows()).map(move |row| line(batch, row)))
        .collect()
}
