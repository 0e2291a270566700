//! The join order: how long it takes to choose, and how good the choice is.

mod planning;
mod skewed;

use std::path::Path;

use crate::report::Report;
use crate::{Result, Setup};

pub async fn benchmark(setup: &Setup, job: Option<&Path>) -> Result<()> {
    let mut report = Report::default();
    if let Some(job) = job {
        planning::measure(setup, job, &mut report).await?;
    }
    skewed::measure(setup, &mut report).await?;
    println!("Joins, {}\n\n{report}", setup.describe());
    Ok(())
}
