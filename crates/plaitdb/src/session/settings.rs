//! A session's settings by name: those that steer Plait, and those that PostgreSQL's clients expect.

use plaitdb_functions::Zone;
use std::sync::Arc;
use std::time::Duration;

use datafusion::sql::sqlparser::tokenizer::Token;
use plaitdb_functions::normalize_identifier;
use plaitdb_tables::{
    DEFAULT_SCHEMA, IsolationLevel, SearchPath, Session, Settings, TransactionOptions,
};

use super::postgres::quote_identifier;
use crate::internal::ADMINISTRATOR;
use crate::sql::{tokens_of, unsupported};
use crate::{Result, SqlState};

/// The PostgreSQL whose behaviour clients should expect.
pub(crate) const SERVER_VERSION: &str = "15.0";

/// Clients are told of each change to these.
pub const REPORTED_SETTINGS: [&str; 12] = [
    "application_name",
    "client_encoding",
    "DateStyle",
    "default_transaction_read_only",
    "integer_datetimes",
    "IntervalStyle",
    "is_superuser",
    "server_encoding",
    "server_version",
    "session_authorization",
    "standard_conforming_strings",
    "TimeZone",
];

const MOST_TEXTS: usize = 1000;

#[derive(Clone, Copy)]
enum Rule {
    Fixed,
    /// Nothing in Plait depends on it.
    Kept,
    /// Plait has one behaviour. These other spellings, without case or punctuation, ask for it too.
    Only(&'static [&'static str]),
}

const ON: Rule = Rule::Only(&["true", "yes", "1"]);
const TEXT_SETTINGS: [(&str, &str, Rule); 25] = [
    ("application_name", "", Rule::Kept),
    ("bytea_output", "hex", Rule::Only(&[])),
    ("check_function_bodies", "on", Rule::Kept),
    (
        "client_encoding",
        "UTF8",
        Rule::Only(&["unicode", "sqlascii"]),
    ),
    ("client_min_messages", "notice", Rule::Kept),
    (
        "DateStyle",
        "ISO, MDY",
        Rule::Only(&["iso", "isous", "isoymd", "mdy"]),
    ),
    ("default_table_access_method", "heap", Rule::Only(&[])),
    ("default_tablespace", "", Rule::Only(&["pgdefault"])),
    ("default_with_oids", "off", Rule::Only(&["false"])),
    ("extra_float_digits", "1", Rule::Kept),
    ("integer_datetimes", "on", Rule::Fixed),
    ("IntervalStyle", "postgres", Rule::Only(&[])),
    ("jit", "off", Rule::Kept),
    ("lc_collate", "C", Rule::Fixed),
    ("lc_ctype", "C", Rule::Fixed),
    ("max_identifier_length", "512", Rule::Fixed),
    ("password_encryption", "scram-sha-256", Rule::Only(&[])),
    ("row_security", "on", Rule::Kept),
    ("server_encoding", "UTF8", Rule::Fixed),
    ("server_version", SERVER_VERSION, Rule::Fixed),
    ("server_version_num", "150000", Rule::Fixed),
    ("standard_conforming_strings", "on", ON),
    ("synchronous_commit", "on", ON),
    ("transaction_timeout", "0", Rule::Only(&[])),
    ("xmloption", "content", Rule::Kept),
];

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
            set: |settings, text| $parse(&text.trim().to_lowercase()).map(|value| settings.$($field).+ = value),
        }
    };
}

const SETTINGS: [Setting; 18] = [
    Setting {
        name: "TimeZone",
        show: |settings| settings.time_zone.shown(),
        set: |settings, text| Zone::of_setting(text.trim()).map(|zone| settings.time_zone = zone),
    },
    Setting {
        name: "search_path",
        show: |settings| show_path(&settings.search_path),
        set: |settings, text| parse_path(text).map(|path| settings.search_path = path),
    },
    setting!(
        "idle_in_transaction_session_timeout",
        idle_transaction_timeout,
        show_time,
        parse_time
    ),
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
    setting!("plait.blends", blends, show_switch, parse_switch),
    Setting {
        name: "plait.map_layout",
        show: |settings| {
            settings
                .map_layout
                .map_or(0, |layout| layout as u8)
                .to_string()
        },
        set: |settings, text| {
            let number: u8 = text.trim().parse().ok()?;
            settings.map_layout = (number > 0).then(|| number.try_into()).transpose().ok()?;
            Some(())
        },
    },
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
        "plait.remote_pushdown",
        optimizer.remote_pushdown,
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

fn text_setting(name: &str) -> Option<(&str, &'static str, Rule)> {
    let known = TEXT_SETTINGS
        .into_iter()
        .find(|(known, ..)| known.eq_ignore_ascii_case(name));
    // An application may keep its own, under names such as `shop.tenant`.
    let group = name.split_once('.').map(|(group, _)| group);
    known.or(group
        .filter(|group| !["plait", "datafusion"].contains(group))
        .map(|_| (name, "", Rule::Kept)))
}

fn unrecognized(name: &str) -> crate::Error {
    SqlState::UNDEFINED_OBJECT.error(format!("unrecognized configuration parameter \"{name}\""))
}

pub(crate) fn setting_names() -> impl Iterator<Item = &'static str> {
    let own = SETTINGS.iter().map(|setting| setting.name);
    own.chain(TEXT_SETTINGS.map(|(name, ..)| name))
        .chain(["transaction_isolation", "transaction_read_only"])
}

/// Its name in the usual spelling, and its value.
pub fn setting(session: &Session, name: &str) -> Result<(String, String)> {
    let (name, settings) = (name.to_lowercase(), session.settings());
    let value = match name.as_str() {
        "transaction_isolation" => show_level(session.mode().isolation),
        "transaction_read_only" => show_switch(session.mode().read_only),
        "is_superuser" => show_switch(session.require_superuser("").is_ok()),
        "session_authorization" => session
            .user()
            .map_or(ADMINISTRATOR, |user| &user.name)
            .to_owned(),
        _ => match (
            SETTINGS
                .iter()
                .find(|setting| setting.name.eq_ignore_ascii_case(&name)),
            text_setting(&name),
        ) {
            (Some(setting), _) => return Ok((setting.name.to_owned(), (setting.show)(&settings))),
            (_, Some((usual, default, _))) => {
                let kept = settings.texts.as_ref().and_then(|texts| texts.get(&name));
                let value = kept
                    .map(String::as_str)
                    .or((!name.contains('.')).then_some(default));
                return Ok((
                    usual.to_owned(),
                    value.ok_or_else(|| unrecognized(&name))?.to_owned(),
                ));
            }
            _ => return Err(unrecognized(&name)),
        },
    };
    Ok((name, value))
}

/// With no `value`, it returns to what the connection began with.
pub fn change_setting(
    session: &Session,
    name: &str,
    value: Option<&str>,
    is_local: bool,
) -> Result<()> {
    let (name, initial) = (name.to_lowercase(), session.initial_settings());
    let invalid = || {
        let value = value.unwrap_or("DEFAULT");
        SqlState::INVALID_PARAMETER_VALUE.error(format!(
            "invalid value for parameter \"{name}\": \"{value}\""
        ))
    };
    let (lowered, options) = (
        value.unwrap_or_default().trim().to_lowercase(),
        TransactionOptions::new(),
    );
    if name == "transaction_isolation" {
        return session
            .set_transaction(options.isolation(parse_level(&lowered).ok_or_else(invalid)?));
    }
    if name == "transaction_read_only" {
        return session
            .set_transaction(options.read_only(parse_switch(&lowered).ok_or_else(invalid)?));
    }
    if let Some(setting) = SETTINGS
        .iter()
        .find(|setting| setting.name.eq_ignore_ascii_case(&name))
    {
        let text = value.map_or_else(|| (setting.show)(&initial), str::to_owned);
        (setting.set)(&mut Settings::default(), &text).ok_or_else(invalid)?;
        session.change_settings(is_local, |settings| {
            (setting.set)(settings, &text).unwrap_or_default()
        });
        return Ok(());
    }
    let (usual, default, rule) = text_setting(&name).ok_or_else(|| unrecognized(&name))?;
    let bare = |text: &str| {
        text.to_lowercase()
            .replace(|character: char| !character.is_alphanumeric(), "")
    };
    match (rule, value) {
        (Rule::Fixed, _) => Err(SqlState::CANT_CHANGE_RUNTIME_PARAM
            .error(format!("parameter \"{usual}\" cannot be changed"))),
        (Rule::Only(others), Some(value))
            if bare(value) != bare(default) && !others.contains(&bare(value).as_str()) =>
        {
            Err(unsupported(format_args!(
                "{usual} other than \"{default}\""
            )))
        }
        (Rule::Only(_), _) => Ok(()),
        (Rule::Kept, _)
            if session
                .settings()
                .texts
                .is_some_and(|texts| texts.len() >= MOST_TEXTS && !texts.contains_key(&name)) =>
        {
            Err(SqlState::PROGRAM_LIMIT_EXCEEDED
                .error(format!("a session can keep {MOST_TEXTS} settings")))
        }
        (Rule::Kept, _) => {
            let first = initial.texts.as_ref().and_then(|texts| texts.get(&name));
            let value = value.or(first.map(String::as_str)).unwrap_or(default);
            session.change_settings(is_local, |settings| {
                Arc::make_mut(settings.texts.get_or_insert_default())
                    .insert(name.clone(), value.to_owned());
            });
            Ok(())
        }
    }
}

fn show_path(path: &SearchPath) -> String {
    match path {
        None => DEFAULT_SCHEMA.to_owned(),
        Some(path) => path
            .iter()
            .map(|schema| quote_identifier(schema))
            .collect::<Vec<_>>()
            .join(", "),
    }
}

fn parse_path(text: &str) -> Option<SearchPath> {
    let mut path = Vec::new();
    for (token, _) in tokens_of(text).ok()? {
        match token {
            Token::Comma => {}
            Token::Word(word) => path.push(normalize_identifier(
                &word.into_ident(datafusion::sql::sqlparser::tokenizer::Span::empty()),
            )),
            Token::Placeholder(name) => path.push(name),
            _ => return None,
        }
    }
    Some((path != [DEFAULT_SCHEMA]).then(|| path.into()))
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
pub fn parse_time(text: &str) -> Option<Option<Duration>> {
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
