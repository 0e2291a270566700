//! A JSON array with one object a line. Numbers keep every digit; other values without a JSON
//! form, NaN among them, are their SQL text.

use plaitdb::datafusion::arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use plaitdb::datafusion::arrow::datatypes::{DataType, Fields};
use plaitdb::{Result, TextFormatter};

type WriteValue = Box<dyn Fn(usize, &mut String) -> Result<()>>;

#[derive(Default)]
pub(crate) struct JsonPrinter {
    has_rows: bool,
}

impl JsonPrinter {
    pub(super) fn text_for(&mut self, batch: Option<&RecordBatch>) -> Result<String> {
        let Some(batch) = batch else {
            return Ok(if self.has_rows { "]\n" } else { "[]\n" }.to_owned());
        };
        let write_row = object_writer(batch.schema().fields(), batch.columns())?;
        let mut out = String::new();
        for row in 0..batch.num_rows() {
            out.push_str(if self.has_rows { ",\n " } else { "[" });
            self.has_rows = true;
            write_row(row, &mut out)?;
        }
        Ok(out)
    }
}

fn quoted(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

fn object_writer(fields: &Fields, columns: &[ArrayRef]) -> Result<WriteValue> {
    let names: Vec<String> = fields.iter().map(|field| quoted(field.name())).collect();
    let writers = columns
        .iter()
        .map(value_writer)
        .collect::<Result<Vec<_>>>()?;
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

fn value_writer(array: &ArrayRef) -> Result<WriteValue> {
    let write_present: WriteValue = match array.data_type().clone() {
        DataType::Struct(fields) => object_writer(&fields, array.as_struct().columns())?,
        DataType::List(_) => {
            let lists = array.as_list::<i32>();
            let (offsets, write_item) = (lists.offsets().clone(), value_writer(lists.values())?);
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
                    _ if data_type.is_numeric()
                        && text.ends_with(|last: char| last.is_ascii_digit()) =>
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
