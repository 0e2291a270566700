//! The two procedures through which a client backs a database up and restores it. Their arguments
//! may change in any release.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, BinaryArray, RecordBatch};
use datafusion::sql::sqlparser::ast;
use serde::de::DeserializeOwned;

use super::Dispatcher;
use crate::sql::single_name;
use crate::{Outcome, Result, Rows, SqlState};

pub(super) fn only_reads(call: &ast::Function) -> bool {
    single_name(&call.name).is_ok_and(|name| name == "plait_backup")
}

pub(super) fn is_own(call: &ast::Function) -> bool {
    only_reads(call) || single_name(&call.name).is_ok_and(|name| name == "plait_restore")
}

fn argument_of<T: DeserializeOwned>(call: &ast::Function) -> Result<T> {
    let text = match &call.args {
        ast::FunctionArguments::List(list) => match &list.args[..] {
            [ast::FunctionArg::Unnamed(ast::FunctionArgExpr::Expr(ast::Expr::Value(value)))] => {
                value.value.clone().into_string()
            }
            _ => None,
        },
        _ => None,
    };
    let refuse = |_| {
        SqlState::PROTOCOL_VIOLATION.error(format!(
            "{} is for Plait's own client, of this version",
            call.name
        ))
    };
    serde_json::from_str(&text.unwrap_or_default()).map_err(refuse)
}

impl Dispatcher<'_> {
    pub(super) async fn call_for_backup(&self, call: ast::Function) -> Result<Outcome> {
        if !only_reads(&call) {
            let adoption = argument_of(&call)?;
            return self
                .statement
                .write(|writer| writer.adopt(adoption))
                .await
                .map(|()| Outcome::done("CALL"));
        }
        let answer = self.statement.answer_backup(argument_of(&call)?).await?;
        let answer = RecordBatch::try_from_iter([(
            "answer",
            Arc::new(BinaryArray::from_iter_values([answer])) as ArrayRef,
        )])?;
        Ok(Outcome::Rows(Rows::ready(answer.schema(), vec![answer])))
    }
}
