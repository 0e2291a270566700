//! The switches of the rules, as DataFusion settings.

use std::any::Any;

use datafusion::common::config::{ConfigEntry, ConfigExtension, ConfigOptions, ExtensionOptions};
use datafusion::common::{Result, config_err};

/// Which rules apply. Each is set as `SET plait.bloom_joins = off`, and none changes an answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct OptimizerOptions {
    /// Joins are ordered by cost.
    pub join_order: bool,
    /// Joins run on Plait's operator, which spills.
    pub fast_joins: bool,
    /// Those joins filter the scans beneath them.
    pub bloom_joins: bool,
    /// Grouped aggregates run on Plait's operator.
    pub fast_aggregates: bool,
    /// Their first stage moves beneath joins.
    pub early_aggregates: bool,
    /// One that a query repeats is computed once.
    pub shared_subplans: bool,
    /// Attached servers filter, join and aggregate their own rows.
    pub remote_pushdown: bool,
}

impl Default for OptimizerOptions {
    fn default() -> Self {
        Self {
            join_order: true,
            fast_joins: true,
            bloom_joins: true,
            fast_aggregates: true,
            early_aggregates: true,
            shared_subplans: true,
            remote_pushdown: true,
        }
    }
}

impl OptimizerOptions {
    #[doc(hidden)]
    pub fn of(config: &ConfigOptions) -> Self {
        config.extensions.get::<Self>().copied().unwrap_or_default()
    }

    fn switches(&mut self) -> [(&'static str, &mut bool, &'static str); 7] {
        [
            ("join_order", &mut self.join_order, "Order joins by cost"),
            ("fast_joins", &mut self.fast_joins, "Use Plait's join"),
            (
                "bloom_joins",
                &mut self.bloom_joins,
                "Filter scans by joins' keys",
            ),
            (
                "fast_aggregates",
                &mut self.fast_aggregates,
                "Use Plait's aggregate",
            ),
            (
                "early_aggregates",
                &mut self.early_aggregates,
                "Aggregate beneath joins",
            ),
            (
                "shared_subplans",
                &mut self.shared_subplans,
                "Compute a repeated aggregate once",
            ),
            (
                "remote_pushdown",
                &mut self.remote_pushdown,
                "Have attached servers work on their own rows",
            ),
        ]
    }
}

impl ConfigExtension for OptimizerOptions {
    const PREFIX: &'static str = "plait";
}

impl ExtensionOptions for OptimizerOptions {
    fn as_any(&self) -> &dyn Any {
        self
    }

    fn as_any_mut(&mut self) -> &mut dyn Any {
        self
    }

    fn cloned(&self) -> Box<dyn ExtensionOptions> {
        Box::new(*self)
    }

    fn set(&mut self, key: &str, value: &str) -> Result<()> {
        let Some((_, switch, _)) = self.switches().into_iter().find(|(name, ..)| *name == key)
        else {
            return config_err!("there is no setting \"plait.{key}\"");
        };
        *switch = match value.to_lowercase().as_str() {
            "on" | "true" | "yes" | "1" => true,
            "off" | "false" | "no" | "0" => false,
            _ => return config_err!("\"plait.{key}\" takes on or off, not \"{value}\""),
        };
        Ok(())
    }

    fn entries(&self) -> Vec<ConfigEntry> {
        let entry = |(name, is_on, description): (&str, &mut bool, _)| ConfigEntry {
            key: format!("{}.{name}", Self::PREFIX),
            value: Some(if *is_on { "on" } else { "off" }.to_owned()),
            description,
        };
        { *self }.switches().into_iter().map(entry).collect()
    }
}
