//! Keeps the statements that gave a session its settings, so that a new one can be given them too.

use plaitdb::internal::tokens_of;

#[derive(Default)]
pub(crate) struct Settings {
    /// Each is one statement, or a transaction.
    committed: Vec<Vec<String>>,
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

/// Of a lone `SET name = value`.
fn name_set_by(statements: &[String]) -> Option<&str> {
    let [sql] = statements else { return None };
    let mut words = sql.split_whitespace().skip(1);
    words.next().filter(|_| {
        words
            .next()
            .is_some_and(|word| word == "=" || word.eq_ignore_ascii_case("TO"))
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
                match was_in_transaction {
                    true => self.pending.push(sql.to_owned()),
                    false => self.keep(vec![sql.to_owned()]),
                }
            }
            "SAVEPOINT" | "RELEASE" => self.pending.push(sql.to_owned()),
            "ROLLBACK" | "ABORT" if goes_on_with(sql, 2, &["TO"]) => {
                self.pending.push(sql.to_owned())
            }
            "COMMIT" | "END" | "ROLLBACK" | "ABORT" => {
                if let Some(pending) = self.take_pending().filter(|_| command == "COMMIT") {
                    self.keep(
                        [vec!["BEGIN".to_owned()], pending, vec!["COMMIT".to_owned()]].concat(),
                    );
                }
            }
            _ => {}
        }
    }

    pub(crate) fn statements(&self) -> impl Iterator<Item = &String> {
        self.committed.iter().flatten()
    }

    /// Forgets what `statements` supersede, or a connection that keeps setting would keep growing.
    fn keep(&mut self, statements: Vec<String>) {
        let name = name_set_by(&statements);
        self.committed
            .retain(|old| *old != statements && (name.is_none() || name_set_by(old) != name));
        self.committed.push(statements);
    }

    fn take_pending(&mut self) -> Option<Vec<String>> {
        let pending = std::mem::take(&mut self.pending);
        std::mem::take(&mut self.has_pending_change).then_some(pending)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_latest_value_of_a_setting_is_kept() {
        let mut settings = Settings::default();
        for round in 0..100 {
            for sql in [
                &format!("SET application_name = 'job {round}'"),
                "SET TIME ZONE 'UTC'",
                "SET lock_timeout TO 5",
            ] {
                settings.note("SET", sql, "SET", false);
            }
        }
        assert_eq!(
            Vec::from_iter(settings.statements()),
            [
                "SET application_name = 'job 99'",
                "SET TIME ZONE 'UTC'",
                "SET lock_timeout TO 5"
            ]
        );
    }
}
