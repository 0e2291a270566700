//! Takes the literals out of a statement's text, so that statements of one shape become one text.
//!
//! It knows only plain SQL, and gives up on anything that the real tokenizer might read otherwise.
//! A literal stays where it could name a column, or could not be replaced by a parameter.

use datafusion::common::ScalarValue;

/// Longer statements are loads, which gain nothing.
const LONGEST_TEXT: usize = 4096;
const LONGEST_KEYWORD: usize = 12;
const MOST_DIGITS: usize = 30;

#[derive(Debug, PartialEq)]
pub(super) struct Lexed {
    /// The text with `$1`, `$2` and so on.
    pub shape: String,
    pub values: Vec<ScalarValue>,
    pub keeps_literals: bool,
}

/// What the last token lets the next one be.
#[derive(Clone, Copy, PartialEq)]
enum Place {
    Start,
    /// The start of a value in a list.
    Item,
    Operand,
    Operator,
    /// The name of a type, which starts at that position.
    AfterType(usize),
}

struct Lexer<'a> {
    text: &'a str,
    at: usize,
    /// How much of the text is in the shape.
    copied: usize,
    place: Place,
    takes_literals: bool,
    is_in_values: bool,
    lexed: Lexed,
}

pub(super) fn take_literals(text: &str) -> Option<Lexed> {
    let text = text
        .trim_end_matches(|character: char| character == ';' || character.is_ascii_whitespace());
    if text.len() > LONGEST_TEXT {
        return None;
    }
    let lexed = Lexed {
        shape: String::with_capacity(text.len() + 16),
        values: Vec::new(),
        keeps_literals: false,
    };
    let mut lexer = Lexer {
        text,
        at: 0,
        copied: 0,
        place: Place::Start,
        takes_literals: false,
        is_in_values: false,
        lexed,
    };
    while lexer.at < text.len() {
        lexer.token()?;
    }
    lexer.lexed.shape.push_str(&text[lexer.copied..]);
    Some(lexer.lexed)
}

fn is_word_part(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'_'
}

impl Lexer<'_> {
    fn peek(&self, ahead: usize) -> u8 {
        self.text
            .as_bytes()
            .get(self.at + ahead)
            .copied()
            .unwrap_or(0)
    }

    fn skip_while(&mut self, is_part: impl Fn(u8) -> bool) {
        while is_part(self.peek(0)) {
            self.at += 1;
        }
    }

    fn expects_operand(&self) -> bool {
        matches!(self.place, Place::Item | Place::Operand)
    }

    fn token(&mut self) -> Option<()> {
        self.place = match (self.peek(0), self.peek(1)) {
            (b' ' | b'\t' | b'\n' | b'\r', _) => self.place,
            (b'a'..=b'z' | b'A'..=b'Z' | b'_', _) => return self.word(),
            _ if self.place == Place::Start => return None,
            (b'0'..=b'9', _) => return self.number(),
            // A minus sign is part of its literal, whose type depends on the two together.
            (b'-', b'0'..=b'9') if self.expects_operand() => return self.number(),
            (b'-', _) if self.expects_operand() => return None,
            (b'-', b'-') | (b'/', b'*') | (b'.', b'0'..=b'9') => return None,
            (b'\'', _) => return self.quoted_text(),
            (b'"', _) => {
                self.at += 1 + self.text[self.at + 1..].find('"')?;
                Place::Operator
            }
            (b'(' | b',', _) => Place::Item,
            (b')', _) => Place::Operator,
            (
                b'=' | b'<' | b'>' | b'!' | b'+' | b'-' | b'*' | b'/' | b'%' | b'|' | b':' | b'.',
                _,
            ) => Place::Operand,
            _ => return None,
        };
        self.at += 1;
        Some(())
    }

    fn word(&mut self) -> Option<()> {
        let start = self.at;
        self.skip_while(is_word_part);
        // As in E'…' and X'…'.
        (self.peek(0) != b'\'').then_some(())?;
        let (word, mut upper) = (&self.text.as_bytes()[start..self.at], [0; LONGEST_KEYWORD]);
        let upper = &mut upper[..if word.len() <= LONGEST_KEYWORD {
            word.len()
        } else {
            0
        }];
        upper
            .iter_mut()
            .zip(word)
            .for_each(|(upper, byte)| *upper = byte.to_ascii_uppercase());
        self.place = match (&*upper, self.place) {
            (b"SELECT" | b"INSERT" | b"UPDATE" | b"DELETE", Place::Start) => Place::Operand,
            (_, Place::Start) | (b"SELECT" | b"GROUP" | b"UNION", _) => return None,
            (b"WHERE" | b"SET" | b"LIMIT" | b"OFFSET" | b"VALUES", _) => {
                (self.takes_literals, self.is_in_values) = (true, upper == b"VALUES");
                Place::Operand
            }
            (b"ORDER" | b"RETURNING", _) => {
                (self.takes_literals, self.is_in_values) = (false, false);
                Place::Operand
            }
            (b"NULL", Place::Item) if self.is_in_values => {
                return self.literal(start, Some(ScalarValue::Null));
            }
            (b"TRUE" | b"FALSE", Place::Item) if self.is_in_values => {
                return self.literal(start, Some((upper == b"TRUE").into()));
            }
            (
                b"AND" | b"OR" | b"NOT" | b"BETWEEN" | b"LIKE" | b"ILIKE" | b"CASE" | b"WHEN"
                | b"THEN" | b"ELSE",
                _,
            ) => Place::Operand,
            (
                b"DATE" | b"TIME" | b"TIMESTAMP" | b"TIMESTAMPTZ" | b"UUID",
                Place::Item | Place::Operand,
            ) => Place::AfterType(start),
            _ => Place::Operator,
        };
        Some(())
    }

    fn number(&mut self) -> Option<()> {
        let start = self.at;
        self.at += 1;
        self.skip_while(|byte| byte.is_ascii_digit());
        let point = self.at;
        if self.peek(0) == b'.' && self.peek(1).is_ascii_digit() {
            self.at += 1;
            self.skip_while(|byte| byte.is_ascii_digit());
        }
        (!is_word_part(self.peek(0)) && self.peek(0) != b'.' && self.at - start <= MOST_DIGITS)
            .then_some(())?;
        let text = &self.text[start..self.at];
        // A cast binds more tightly than the sign.
        let is_signed_cast =
            text.starts_with('-') && self.text[self.at..].trim_start().starts_with(':');
        let value = match self.at - point {
            _ if is_signed_cast => None,
            0 => text.parse::<i64>().ok().map(ScalarValue::from),
            fraction => {
                let digits = text
                    .bytes()
                    .filter(u8::is_ascii_digit)
                    .fold(0, |digits, digit| digits * 10 + i128::from(digit - b'0'));
                let (length, scale) = (
                    digits.checked_ilog10().unwrap_or(0) as u8 + 1,
                    fraction as u8 - 1,
                );
                Some(ScalarValue::Decimal128(
                    Some(if text.starts_with('-') {
                        -digits
                    } else {
                        digits
                    }),
                    length.max(scale),
                    scale as i8,
                ))
            }
        };
        self.literal(start, value)
    }

    fn quoted_text(&mut self) -> Option<()> {
        let (start, mut value) = (self.at, String::new());
        while self.peek(0) == b'\'' {
            let end = self.at + 1 + self.text[self.at + 1..].find('\'')?;
            value.push_str(&self.text[self.at + usize::from(self.at == start)..end]);
            self.at = end + 1;
        }
        let Place::AfterType(type_start) = self.place else {
            return self.literal(start, Some(ScalarValue::Utf8(Some(value))));
        };
        if !self.takes_literals {
            return self.literal(start, None);
        }
        self.place = Place::Operand;
        self.literal(type_start, Some(ScalarValue::Utf8(Some(value))))?;
        self.lexed
            .shape
            .extend(["::", &self.text[type_start..start]]);
        Some(())
    }

    /// Deals with the text from `start` up to here. It stays if there is no `value` for it.
    fn literal(&mut self, start: usize, value: Option<ScalarValue>) -> Option<()> {
        match value.filter(|_| self.takes_literals && self.expects_operand()) {
            None => self.lexed.keeps_literals = true,
            Some(value) => {
                let Lexed { shape, values, .. } = &mut self.lexed;
                values.push(value);
                shape.extend([&self.text[self.copied..start], " $"]);
                let digits = (0..=values.len().ilog10())
                    .rev()
                    .map(|power| values.len() / 10usize.pow(power) % 10);
                shape.extend(digits.map(|digit| char::from(b'0' + digit as u8)));
                shape.push(' ');
                self.copied = self.at;
            }
        }
        self.place = Place::Operator;
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lexed(text: &str) -> (String, Vec<String>) {
        let Lexed { shape, values, .. } = take_literals(text).unwrap();
        (
            shape.split_whitespace().collect::<Vec<_>>().join(" "),
            values.iter().map(|value| format!("{value:?}")).collect(),
        )
    }

    #[test]
    fn takes_values_and_leaves_what_names_columns() {
        let (shape, values) = lexed(
            "select a+1 from \"t'1\" where b=-5 and c-2 > 0.050 and d like 'it''s' order by 1 limit 3;",
        );
        assert_eq!(
            shape,
            "select a+1 from \"t'1\" where b= $1 and c- $2 > $3 and d like $4 order by 1 limit $5"
        );
        assert_eq!(values[..2], ["Int64(-5)", "Int64(2)"]);
        assert_eq!(
            values[2],
            format!("{:?}", ScalarValue::Decimal128(Some(50), 3, 3))
        );
        assert_eq!(values[3..], ["Utf8(\"it's\")", "Int64(3)"]);
    }

    #[test]
    fn takes_typed_and_keyword_values_of_rows() {
        let (shape, values) = lexed(
            "INSERT INTO t VALUES (NULL, true, DATE '2024-02-29', interval '1 day', -1::text)",
        );
        assert_eq!(
            shape,
            "INSERT INTO t VALUES ( $1 , $2 , $3 ::DATE , interval '1 day', -1::text)"
        );
        assert_eq!(values, ["NULL", "Boolean(true)", "Utf8(\"2024-02-29\")"]);
    }

    #[test]
    fn gives_up_on_what_it_does_not_know() {
        for text in [
            "SELECT 1; SELECT 2",
            "SELECT 1 -- '",
            "SELECT /* ' */ 1",
            "SELECT E'\\''",
            "SELECT 1e5",
            "SELECT $1",
            "SELECT 'open",
            "VACUUM",
            "SELECT é",
            "(SELECT 1)",
        ] {
            assert_eq!(take_literals(text), None, "{text}");
        }
    }
}
