//! One binary, since each would link all of DataFusion.

mod anomalies;
mod arithmetic;
mod blends;
mod cluster;
mod concurrency;
mod contexts;
mod copy;
mod differential;
mod faults;
mod histories;
mod indexes;
mod large;
mod locking;
mod maps;
mod optimizer;
mod planning;
mod postgres;
mod random_queries;
mod random_sql;
mod scan;
mod scripts;
mod support;
mod tpch;
mod transactions;
mod turns;
mod workers;
