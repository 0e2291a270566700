//! SET, RESET and SHOW for Plait's own settings.

use std::sync::Arc;
use std::time::Duration;

use datafusion::arrow::array::{ArrayRef, RecordBatch, StringViewArray};
use datafusion::sql::sqlparser::ast::{self, ContextModifier};
use plaitdb_tables::{IsolationLevel, Settings, TransactionOptions};

use super::control::options_of;
use crate::client::Client;
use crate::sql::{identifiers, refuse_if, unsupported};
use crate::{Error, Outcome, Result, Rows, SqlState};

/// Units of time, in milliseconds, largest first.
const UNITS: [(&str, u64); 5] = [
    ("d", 86_400_000),
    ("h", 3_600_000),
    ("min", 60_000),
    ("s", 1000),
    ("ms", 1),
];
const LEVELS: [IsolationLevel; 3] = [
    IsolationLevel::ReadCommitted,
    IsolationLevel::RepeatableRead,
    IsolationLevel::Serializable,
];

struct Setting {
    name: &'static str,
    show: fn(&Settings) -> String,
    /// `None` if the text is no value for it.
    set: fn(&mut Settings, &str) -> Option<()>,
}

macro_rules! setting {
    ($name:literal, $($field:ident).+, $show:expr, $parse:expr) => {
        Setting {
            name: $name,
            show: |settings| $show(settings.$($field).+),
            set: |settings, text| $parse(text).map(|value| settings.$($field).+ = value),
        }
    };
}

const SETTINGS: [Setting; 12] = [
    setting!("lock_timeout", lock_timeout, show_time, parse_time),
    setting!(
        "statement_timeout",
        statement_timeout,
        show_time,
        parse_time
    ),
    setting!(
        "default_transaction_isolation",
        default_mode.isolation,
        show_level,
        parse_level
    ),
    setting!(
        "default_transaction_read_only",
        default_mode.read_only,
        show_switch,
        parse_switch
    ),
    setting!("plait.short_path", short_path, show_switch, parse_switch),
    setting!("plait.index_scans", index_scans, show_switch, parse_switch),
    setting!(
        "plait.join_order",
        optimizer.join_order,
        show_switch,
        parse_switch
    ),
    setting!(
        "plait.fast_joins",
        optimizer.fast_joins,
        show_switch,
        parse_switch
    ),
    setting!(
        "plait.bloom_joins",
        optimizer.bloom_joins,
        show_switch,
        parse_switch
    ),
    setting!(
        "plait.fast_aggregates",
        optimizer.fast_aggregates,
        show_switch,
        parse_switch
    ),
    setting!(
        "plait.early_aggregates",
        optimizer.early_aggregates,
        show_switch,
        parse_switch
    ),
    setting!(
        "plait.shared_subplans",
        optimizer.shared_subplans,
        show_switch,
        parse_switch
    ),
];

fn setting_named(name: &str) -> Result<&'static Setting> {
    let unknown = || unsupported(format_args!("the setting \"{name}\""));
    SETTINGS
        .iter()
        .find(|setting| setting.name == name)
        .ok_or_else(unknown)
}

impl Client {
    /// Returns false if the setting is not one of Plait's.
    pub(super) fn set(&self, set: &ast::Set) -> Result<bool> {
        let session = self.session();
        let (scope, name, values) = match set {
            ast::Set::SetTransaction {
                modes,
                snapshot: None,
                session: false,
            } => return session.set_transaction(options_of(modes)).map(|()| true),
            ast::Set::SetTransaction {
                modes,
                snapshot: None,
                ..
            } => {
                session.change_settings(false, |settings| {
                    settings.default_mode = settings.default_mode.with(options_of(modes))
                });
                return Ok(true);
            }
            ast::Set::SingleAssignment {
                scope,
                variable,
                values,
                ..
            } => (*scope, variable.to_string().to_lowercase(), values),
            _ => return Ok(false),
        };
        if name.starts_with("datafusion.") {
            return Ok(false);
        }
        refuse_if(scope == Some(ContextModifier::Global), "SET GLOBAL")?;
        let written = values
            .iter()
            .map(ToString::to_string)
            .collect::<Vec<_>>()
            .join(", ");
        let text = written.trim_matches(['\'', '"']).trim().to_lowercase();
        let invalid = || -> Error {
            SqlState::INVALID_PARAMETER_VALUE
                .error(format!("invalid value for parameter \"{name}\": {written}"))
        };
        match name.as_str() {
            "transaction_isolation" => session.set_transaction(
                TransactionOptions::new().isolation(parse_level(&text).ok_or_else(invalid)?),
            )?,
            "transaction_read_only" => session.set_transaction(
                TransactionOptions::new().read_only(parse_switch(&text).ok_or_else(invalid)?),
            )?,
            _ => {
                let setting = setting_named(&name)?;
                let text = if written.eq_ignore_ascii_case("default") {
                    (setting.show)(&Settings::default())
                } else {
                    text
                };
                (setting.set)(&mut Settings::default(), &text).ok_or_else(invalid)?;
                session.change_settings(scope == Some(ContextModifier::Local), |settings| {
                    (setting.set)(settings, &text).unwrap_or_default()
                });
            }
        }
        Ok(true)
    }

    pub(super) fn reset(&self, name: Option<&ast::ObjectName>) -> Result<()> {
        let chosen = name.map_or(Ok(&SETTINGS[..]), |name| {
            setting_named(&name.to_string().to_lowercase()).map(std::slice::from_ref)
        })?;
        for setting in chosen {
            self.session().change_settings(false, |settings| {
                (setting.set)(settings, &(setting.show)(&Settings::default())).unwrap_or_default()
            });
        }
        Ok(())
    }

    /// `None` if the setting is not one of Plait's.
    pub(super) fn show(&self, words: &[ast::Ident]) -> Result<Option<Outcome>> {
        let (name, mode) = (identifiers(words).join("."), self.session().mode());
        let (name, value) = match name.as_str() {
            "transaction_isolation" | "transaction.isolation.level" => {
                ("transaction_isolation", show_level(mode.isolation))
            }
            "transaction_read_only" => ("transaction_read_only", show_switch(mode.read_only)),
            name => match setting_named(name) {
                Ok(setting) => (name, (setting.show)(&self.session().settings())),
                Err(_) => return Ok(None),
            },
        };
        let row = RecordBatch::try_from_iter([(
            name,
            Arc::new(StringViewArray::from(vec![value])) as ArrayRef,
        )])?;
        Ok(Some(Outcome::Rows(Rows::ready(row.schema(), vec![row]))))
    }
}

fn show_time(time: Option<Duration>) -> String {
    let millis = time.map_or(0, |time| time.as_millis() as u64);
    let unit = UNITS
        .iter()
        .find(|(_, size)| millis > 0 && millis.is_multiple_of(*size));
    unit.map_or_else(
        || "0".to_owned(),
        |(name, size)| format!("{}{name}", millis / size),
    )
}

/// Zero stands for no limit.
fn parse_time(text: &str) -> Option<Option<Duration>> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let size = if unit.is_empty() {
        1
    } else {
        UNITS.iter().find(|(name, _)| *name == unit)?.1
    };
    let millis = (number.trim().parse::<f64>().ok()? * size as f64).round();
    (0.0..=f64::from(i32::MAX))
        .contains(&millis)
        .then(|| (millis > 0.0).then(|| Duration::from_millis(millis as u64)))
}

fn show_level(level: IsolationLevel) -> String {
    level.to_string()
}

fn parse_level(text: &str) -> Option<IsolationLevel> {
    LEVELS
        .into_iter()
        .find(|level| level.to_string() == text.replace("uncommitted", "committed"))
}

fn show_switch(is_on: bool) -> String {
    if is_on { "on" } else { "off" }.to_owned()
}

fn parse_switch(text: &str) -> Option<bool> {
    match text {
        "on" | "true" | "yes" | "1" => Some(true),
        "off" | "false" | "no" | "0" => Some(false),
        _ => None,
    }
}
