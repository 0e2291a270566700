//! Keeps the statements that gave a session its settings, so that a new one can be given them too.

use plaitdb::internal::tokens_of;

#[derive(Default)]
pub(crate) struct Settings {
    pub committed: Vec<String>,
    /// Those of the open transaction, among its statements on savepoints, which may undo them.
    pending: Vec<String>,
    has_pending_change: bool,
}

/// Whether one of the words after the first, up to `distance`, is among `words`.
pub(crate) fn goes_on_with(sql: &str, distance: usize, words: &[&str]) -> bool {
    let start = &sql[..sql.floor_char_boundary(sql.find(['(', '\'']).unwrap_or(sql.len()))];
    let tokens = tokens_of(start)
        .or_else(|_| tokens_of(sql))
        .unwrap_or_default();
    tokens.iter().skip(1).take(distance).any(|(token, _)| {
        words
            .iter()
            .any(|word| token.to_string().eq_ignore_ascii_case(word))
    })
}

impl Settings {
    /// `sql`, whose first word is `first`, has succeeded with the tag `command`.
    pub(crate) fn note(&mut self, first: &str, sql: &str, command: &str, was_in_transaction: bool) {
        if !was_in_transaction {
            self.take_pending();
        }
        match first {
            "SET" | "RESET" | "DISCARD" if !goes_on_with(sql, 1, &["LOCAL", "TRANSACTION"]) => {
                self.has_pending_change |= was_in_transaction;
                let list = if was_in_transaction {
                    &mut self.pending
                } else {
                    &mut self.committed
                };
                list.push(sql.to_owned());
            }
            "SAVEPOINT" | "RELEASE" => self.pending.push(sql.to_owned()),
            "ROLLBACK" | "ABORT" if goes_on_with(sql, 2, &["TO"]) => {
                self.pending.push(sql.to_owned())
            }
            "COMMIT" | "END" | "ROLLBACK" | "ABORT" => {
                if let Some(pending) = self.take_pending().filter(|_| command == "COMMIT") {
                    self.committed.extend(
                        [vec!["BEGIN".to_owned()], pending, vec!["COMMIT".to_owned()]].concat(),
                    );
                }
            }
            _ => {}
        }
    }

    fn take_pending(&mut self) -> Option<Vec<String>> {
        let pending = std::mem::take(&mut self.pending);
        std::mem::take(&mut self.has_pending_change).then_some(pending)
    }
}
