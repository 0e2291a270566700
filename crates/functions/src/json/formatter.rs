//! Writes Arrow values as JSON. Numbers keep every digit; other values without a JSON form, NaN
//! among them, are their SQL text.

use datafusion::arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use datafusion::arrow::datatypes::{DataType, Fields};

use super::quoted;
use crate::disguise::{is_disguised, is_json};
use crate::{Error, TextFormatter};

type WriteValue = Box<dyn Fn(usize, &mut String) -> Result<(), Error> + Send + Sync>;

pub struct JsonFormatter(WriteValue);

impl JsonFormatter {
    /// Each row is an object.
    pub fn of_rows(batch: &RecordBatch) -> Result<Self, Error> {
        object_writer(batch.schema_ref().fields(), batch.columns(), false).map(Self)
    }

    /// As `to_json` writes them, with a `T` in each timestamp.
    pub(crate) fn of_values(array: &ArrayRef) -> Result<Self, Error> {
        value_writer(array, true).map(Self)
    }

    pub fn write(&self, row: usize, out: &mut String) -> Result<(), Error> {
        (self.0)(row, out)
    }
}

fn object_writer(fields: &Fields, columns: &[ArrayRef], is_iso: bool) -> Result<WriteValue, Error> {
    let names: Vec<String> = fields.iter().map(|field| quoted(field.name())).collect();
    let writers = columns
        .iter()
        .map(|column| value_writer(column, is_iso))
        .collect::<Result<Vec<_>, _>>()?;
    Ok(Box::new(move |row, out| {
        out.push('{');
        for (index, (name, write)) in names.iter().zip(&writers).enumerate() {
            out.extend([if index > 0 { "," } else { "" }, name, ":"]);
            write(row, out)?;
        }
        out.push('}');
        Ok(())
    }))
}

fn as_iso(timestamp: &str) -> String {
    let (moment, era) = timestamp
        .strip_suffix(" BC")
        .map_or((timestamp, ""), |moment| (moment, " BC"));
    let has_bare_hours =
        moment.len() > 3 && matches!(moment.as_bytes()[moment.len() - 3], b'+' | b'-');
    format!(
        "{}{}{era}",
        moment.replacen(' ', "T", 1),
        if has_bare_hours { ":00" } else { "" }
    )
}

fn value_writer(array: &ArrayRef, is_iso: bool) -> Result<WriteValue, Error> {
    let write_present: WriteValue = match array.data_type().clone() {
        DataType::Struct(fields) if !is_disguised(array.data_type()) => {
            object_writer(&fields, array.as_struct().columns(), is_iso)?
        }
        DataType::List(_) => {
            let lists = array.as_list::<i32>();
            let (offsets, write_item) = (
                lists.offsets().clone(),
                value_writer(lists.values(), is_iso)?,
            );
            Box::new(move |row, out| {
                out.push('[');
                for item in offsets[row]..offsets[row + 1] {
                    out.push_str(if item > offsets[row] { "," } else { "" });
                    write_item(item as usize, out)?;
                }
                out.push(']');
                Ok(())
            })
        }
        data_type => {
            let formatter = TextFormatter::new(array)?;
            Box::new(move |row, out| {
                let text = formatter.text(row)?.unwrap_or_default();
                match data_type {
                    DataType::Boolean => out.push_str(if text == "t" { "true" } else { "false" }),
                    DataType::Timestamp(..) if is_iso => out.push_str(&quoted(&as_iso(&text))),
                    _ if is_json(&data_type)
                        || (data_type.is_numeric()
                            && text.ends_with(|last: char| last.is_ascii_digit())) =>
                    {
                        out.push_str(&text)
                    }
                    _ => out.push_str(&quoted(&text)),
                }
                Ok(())
            })
        }
    };
    let nulls = array.logical_nulls();
    Ok(Box::new(move |row, out| {
        if nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)) {
            out.push_str("null");
            return Ok(());
        }
        write_present(row, out)
    }))
}
