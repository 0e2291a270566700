//! The server through Rust's clients. Those of other languages are in the command's tests.

mod flight;
mod postgres;
mod sharing;
mod support;
