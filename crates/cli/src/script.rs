//! Cuts a script into statements and backslash commands as its lines arrive, so that each runs
//! before the next is read.

#[derive(Debug, PartialEq)]
pub(crate) enum Item {
    /// Without its semicolon.
    Sql { text: String, line: usize },
    /// Without its backslash.
    Command { text: String, line: usize },
}

#[derive(Debug, Default)]
enum Within {
    #[default]
    Code,
    /// A string or quoted name, which `end` closes.
    Quotes {
        end: String,
        backslash_escapes: bool,
    },
    Comment {
        depth: usize,
    },
}

#[derive(Debug, Default)]
pub(crate) struct Splitter {
    within: Within,
    statement: String,
    first_line: usize,
    lines_read: usize,
}

impl Splitter {
    /// The items that `line`, with its line break, completes.
    pub(crate) fn push_line(&mut self, line: &str) -> Vec<Item> {
        self.lines_read += 1;
        let mut items = Vec::new();
        let mut rest = line;
        while let Some(next) = rest.chars().next() {
            let in_code = matches!(self.within, Within::Code);
            if in_code && next == '\\' {
                items.push(Item::Command {
                    text: rest[1..].trim().to_owned(),
                    line: self.lines_read,
                });
                break;
            }
            if in_code && next == ';' {
                items.extend(self.take_statement());
                rest = &rest[1..];
                continue;
            }
            let (length, is_significant) = self.advance(rest, next);
            if self.statement.is_empty() && is_significant {
                self.first_line = self.lines_read;
            }
            if is_significant || !self.statement.is_empty() {
                self.statement.push_str(&rest[..length]);
            }
            rest = &rest[length..];
        }
        items
    }

    /// Reads one token. Returns its length, and whether it is more than a blank or a comment.
    fn advance(&mut self, rest: &str, next: char) -> (usize, bool) {
        let one = next.len_utf8();
        match &mut self.within {
            Within::Quotes {
                end,
                backslash_escapes,
            } => {
                let doubled =
                    end.len() == 1 && rest.starts_with(&*end) && rest[1..].starts_with(&*end);
                if doubled || (*backslash_escapes && next == '\\') {
                    return (
                        one + rest[one..].chars().next().map_or(0, char::len_utf8),
                        true,
                    );
                }
                if !rest.starts_with(&*end) {
                    return (one, true);
                }
                let length = end.len();
                self.within = Within::Code;
                (length, true)
            }
            Within::Comment { depth } if rest.starts_with("/*") => {
                *depth += 1;
                (2, false)
            }
            Within::Comment { depth } if rest.starts_with("*/") => {
                *depth -= 1;
                if *depth == 0 {
                    self.within = Within::Code;
                }
                (2, false)
            }
            Within::Comment { .. } => (one, false),
            Within::Code if rest.starts_with("--") => (rest.len(), false),
            Within::Code if rest.starts_with("/*") => {
                self.within = Within::Comment { depth: 1 };
                (2, false)
            }
            Within::Code => (self.open_quotes(rest, next), !next.is_whitespace()),
        }
    }

    /// The length of the opening quote, word or other character that `rest` starts with.
    fn open_quotes(&mut self, rest: &str, next: char) -> usize {
        let in_word = |character: char| character.is_alphanumeric() || character == '_';
        let word_end = |from: usize| {
            rest[from..]
                .find(|character| !in_word(character))
                .map_or(rest.len(), |at| from + at)
        };
        let (opening, end) = match next {
            '\'' | '"' | '`' => (&rest[..1], &rest[..1]),
            'e' | 'E' if rest[1..].starts_with('\'') => (&rest[..2], "'"),
            '$' if rest[word_end(1)..].starts_with('$')
                && !rest[1..].starts_with(char::is_numeric) =>
            {
                (&rest[..=word_end(1)], &rest[..=word_end(1)])
            }
            _ if in_word(next) => {
                return rest
                    .find(|character| !in_word(character) && character != '$')
                    .unwrap_or(rest.len());
            }
            _ => return next.len_utf8(),
        };
        self.within = Within::Quotes {
            end: end.to_owned(),
            backslash_escapes: opening != end,
        };
        opening.len()
    }

    fn take_statement(&mut self) -> Option<Item> {
        let text = std::mem::take(&mut self.statement);
        (!text.is_empty()).then_some(Item::Sql {
            text,
            line: self.first_line,
        })
    }

    pub(crate) fn is_between_statements(&self) -> bool {
        self.statement.is_empty() && matches!(self.within, Within::Code)
    }

    /// The last statement, which needs no semicolon.
    pub(crate) fn finish(mut self) -> Option<Item> {
        if self.statement.is_empty() && !self.is_between_statements() {
            // The parser then reports the comment that was left open.
            (self.statement, self.first_line) = ("/*".to_owned(), self.lines_read);
        }
        self.take_statement()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn split(script: &str) -> Vec<(usize, String)> {
        let mut splitter = Splitter::default();
        let mut items: Vec<_> = script
            .split_inclusive('\n')
            .flat_map(|line| splitter.push_line(line))
            .collect();
        items.extend(splitter.finish());
        let shown = |item| match item {
            Item::Sql { text, line } => (line, text),
            Item::Command { text, line } => (line, format!("\\{text}")),
        };
        items.into_iter().map(shown).collect()
    }

    #[test]
    fn semicolons_in_quotes_and_comments_end_nothing() {
        let statements = [
            "SELECT 'a;''b', \"c;\"\"d\"",
            r"SELECT E'\';''\\', date'\'",
            "SELECT $$;$$, $x$ $$; $x$, a$b$c, $1",
            "SELECT 1 /* ; /* ; */ ; */ -- ;\n + 2",
        ];
        for statement in statements {
            let texts: Vec<_> = split(&format!("{statement}; next"))
                .into_iter()
                .map(|(_, text)| text)
                .collect();
            assert_eq!(texts, [statement, "next"]);
        }
    }

    #[test]
    fn items_know_their_first_line() {
        let items = split("-- note\n\nSELECT\n1; \\timing on\n;;/* x\n */ SELECT 'é\n';\n-- end");
        assert_eq!(
            items,
            [
                (3, "SELECT\n1".into()),
                (4, "\\timing on".into()),
                (6, "SELECT 'é\n'".into())
            ]
        );
    }

    #[test]
    fn an_open_comment_is_not_dropped() {
        assert_eq!(split("/* DELETE"), [(1, "/*".into())]);
    }
}
