//! The real `plait` binary, run as a user would run it.

mod durability;
mod maps;
mod scripts;
mod support;
mod terminal;
