//! Connections between nodes. Nothing is read from one until it has proved that it has the secret.

mod connection;
mod secret;
mod socket;
mod tls;

pub(crate) use connection::{Channel, Connection};
pub use secret::Secret;
pub(crate) use socket::{Socket, accept_all, bind};
