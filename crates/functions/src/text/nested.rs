//! The text forms of lists, `{1,NULL,"a b"}`, and of structs, `(1,,"a b")`.

use datafusion::arrow::array::{ListArray, StructArray};
use datafusion::arrow::datatypes::DataType;

use super::output::{TextFormatter, WriteValue};
use crate::Error;

pub(super) fn list_writer(lists: &ListArray) -> Result<WriteValue, Error> {
    let items = TextFormatter::new(lists.values())?;
    let offsets = lists.offsets().clone();
    let items_are_lists = matches!(lists.value_type(), DataType::List(_));
    Ok(Box::new(move |row, out| {
        out.push('{');
        for index in offsets[row]..offsets[row + 1] {
            out.push_str(if index > offsets[row] { "," } else { "" });
            match items.text(index as usize)? {
                None => out.push_str("NULL"),
                Some(item) if items_are_lists => out.push_str(&item),
                Some(item) if item.eq_ignore_ascii_case("null") => write_quoted(&item, '\\', out),
                Some(item) => write_member(&item, ['{', '}'], '\\', out),
            }
        }
        out.push('}');
        Ok(())
    }))
}

pub(super) fn struct_writer(structs: &StructArray) -> Result<WriteValue, Error> {
    let fields = TextFormatter::for_columns(structs.columns())?;
    Ok(Box::new(move |row, out| {
        out.push('(');
        for (index, field) in fields.iter().enumerate() {
            out.push_str(if index > 0 { "," } else { "" });
            if let Some(member) = field.text(row)? {
                write_member(&member, ['(', ')'], '"', out);
            }
        }
        out.push(')');
        Ok(())
    }))
}

fn write_member(text: &str, brackets: [char; 2], quote_escape: char, out: &mut String) {
    let special = |next: char| {
        brackets.contains(&next) || matches!(next, ',' | '"' | '\\') || next.is_whitespace()
    };
    if text.is_empty() || text.contains(special) {
        write_quoted(text, quote_escape, out);
    } else {
        out.push_str(text);
    }
}

fn write_quoted(text: &str, quote_escape: char, out: &mut String) {
    out.push('"');
    for next in text.chars() {
        match next {
            '"' => out.push(quote_escape),
            '\\' => out.push('\\'),
            _ => {}
        }
        out.push(next);
    }
    out.push('"');
}

/// The items of `{…}`. An item that is itself a list is returned as written.
pub fn split_list(text: &str) -> Option<Vec<Option<String>>> {
    let body = text.strip_prefix('{')?.strip_suffix('}')?;
    if body.trim().is_empty() {
        return Some(Vec::new());
    }
    let item = |raw: &str| match raw.trim() {
        "" => None,
        raw if raw.eq_ignore_ascii_case("null") => Some(None),
        raw if raw.starts_with('{') => Some(Some(raw.to_owned())),
        raw => Some(Some(unquote(raw))),
    };
    split_members(body, true)?.into_iter().map(item).collect()
}

/// The members of `(…)`.
pub(super) fn split_struct(text: &str) -> Option<Vec<Option<String>>> {
    let members = split_members(text.strip_prefix('(')?.strip_suffix(')')?, false)?;
    Some(
        members
            .into_iter()
            .map(|raw| (!raw.is_empty()).then(|| unquote(raw)))
            .collect(),
    )
}

fn split_members(body: &str, braces_nest: bool) -> Option<Vec<&str>> {
    let mut members = Vec::new();
    let (mut start, mut depth, mut quoted) = (0, 0usize, false);
    let mut characters = body.char_indices();
    while let Some((at, next)) = characters.next() {
        match next {
            '\\' => _ = characters.next()?,
            '"' => quoted = !quoted,
            '{' if braces_nest && !quoted => depth += 1,
            '}' if braces_nest && !quoted => depth = depth.checked_sub(1)?,
            ',' if !quoted && depth == 0 => {
                members.push(&body[start..at]);
                start = at + 1;
            }
            _ => {}
        }
    }
    members.push(&body[start..]);
    (!quoted && depth == 0).then_some(members)
}

fn unquote(raw: &str) -> String {
    let mut text = String::with_capacity(raw.len());
    let mut quoted = false;
    let mut characters = raw.chars().peekable();
    while let Some(next) = characters.next() {
        match next {
            '\\' => text.extend(characters.next()),
            '"' if quoted && characters.peek() == Some(&'"') => text.extend(characters.next()),
            '"' => quoted = !quoted,
            _ => text.push(next),
        }
    }
    text
}
