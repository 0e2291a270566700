//! SET, RESET, SHOW and DISCARD ALL.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, StringViewArray};
use datafusion::sql::sqlparser::ast::{self, ContextModifier};
use plaitdb_functions::normalize_identifier;

use super::control::options_of;
use crate::client::Client;
use crate::session::postgres::quote_identifier;
use crate::session::settings::{change_setting, setting, setting_names};
use crate::sql::{identifiers, refuse_if};
use crate::{Outcome, Result, Rows};

fn text_of(value: &ast::Expr) -> String {
    match value {
        ast::Expr::Identifier(name) => normalize_identifier(name),
        ast::Expr::Value(literal) => literal
            .value
            .clone()
            .into_string()
            .unwrap_or_else(|| value.to_string()),
        // As in `SET TIME ZONE INTERVAL '+05:30'`, which counts eastwards.
        ast::Expr::Cast {
            expr,
            data_type: ast::DataType::Interval { .. },
            ..
        } => {
            let offset = text_of(expr);
            offset.strip_prefix('-').map_or_else(
                || format!("-{}", offset.trim_start_matches('+')),
                str::to_owned,
            )
        }
        _ => value.to_string(),
    }
}

impl Client {
    /// Returns false if the setting is DataFusion's.
    pub(super) fn set(&self, set: &ast::Set) -> Result<bool> {
        let session = self.session();
        let (scope, name, values) = match set {
            ast::Set::SetTransaction {
                modes,
                snapshot: None,
                session: false,
            } => {
                return session.set_transaction(options_of(modes)).map(|()| true);
            }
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
            ast::Set::SetNames {
                charset_name,
                collation_name: None,
            } => {
                return change_setting(
                    session,
                    "client_encoding",
                    Some(&charset_name.value),
                    false,
                )
                .map(|()| true);
            }
            ast::Set::SetTimeZone { local, value } => (
                local.then_some(ContextModifier::Local),
                "timezone".to_owned(),
                std::slice::from_ref(value),
            ),
            ast::Set::SingleAssignment {
                scope,
                variable,
                values,
                ..
            } => (
                *scope,
                variable.to_string().to_lowercase().replace('"', ""),
                &values[..],
            ),
            _ => return Ok(false),
        };
        if name.starts_with("datafusion.") {
            return Ok(false);
        }
        refuse_if(scope == Some(ContextModifier::Global), "SET GLOBAL")?;
        let is_default = matches!(values, [only] if only.to_string().eq_ignore_ascii_case("default") || (name == "timezone" && only.to_string().eq_ignore_ascii_case("local")));
        let texts = values.iter().map(text_of);
        let texts: Vec<_> = match name.as_str() {
            "search_path" => texts
                .filter(|schema| !schema.is_empty())
                .map(|schema| quote_identifier(&schema))
                .collect(),
            _ => texts.collect(),
        };
        let value = (!is_default).then(|| texts.join(", "));
        change_setting(
            session,
            &name,
            value.as_deref(),
            scope == Some(ContextModifier::Local),
        )
        .map(|()| true)
    }

    pub(super) fn reset(&self, name: Option<&ast::ObjectName>) -> Result<()> {
        let (session, initial) = (self.session(), self.session().initial_settings());
        match name {
            Some(name) => change_setting(session, &name.to_string(), None, false)?,
            None => session.change_settings(false, |settings| *settings = initial.clone()),
        }
        Ok(())
    }

    pub(super) async fn discard_all(&self) -> Result<()> {
        self.refuse_in_transaction("DISCARD ALL")?;
        self.reset(None)?;
        self.named.lock().clear();
        self.session().unlock_all_advisory();
        self.session().drop_own_temporary().await
    }

    /// `None` if DataFusion has the answer.
    pub(super) fn show(&self, words: &[ast::Ident]) -> Result<Option<Outcome>> {
        let name = identifiers(words).join(".");
        let (name, value) = match name.as_str() {
            "transaction.isolation.level" => setting(self.session(), "transaction_isolation")?,
            "time.zone" => setting(self.session(), "timezone")?,
            "session.authorization" => setting(self.session(), "session_authorization")?,
            "all" => return self.show_all().map(Some),
            "all.verbose" => return Ok(None),
            name if name.starts_with("datafusion.") => return Ok(None),
            name => setting(self.session(), name)?,
        };
        shown([(&name, vec![value])]).map(Some)
    }

    fn show_all(&self) -> Result<Outcome> {
        let mut all =
            Vec::from_iter(setting_names().flat_map(|name| setting(self.session(), name)));
        all.sort_by_key(|(name, _)| name.to_lowercase());
        let (names, values) = all.into_iter().unzip();
        shown([("name", names), ("setting", values)])
    }
}

fn shown<const N: usize>(columns: [(&str, Vec<String>); N]) -> Result<Outcome> {
    let columns =
        columns.map(|(name, texts)| (name, Arc::new(StringViewArray::from(texts)) as ArrayRef));
    let batch = RecordBatch::try_from_iter(columns)?;
    Ok(Outcome::Rows(
        Rows::ready(batch.schema(), vec![batch]).of_command("SHOW"),
    ))
}
