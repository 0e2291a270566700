//! One binary, since each would link all of DataFusion.

mod arithmetic;
mod concurrency;
mod contexts;
mod copy;
mod faults;
mod large;
mod scan;
mod scripts;
mod support;
mod tpch;
