//! The types that Arrow lacks. Each is a struct of one field, whose name says what it is, so that
//! the type survives any plan, file or connection.

use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, Int16Array, StringViewArray, StructArray,
};
use datafusion::arrow::datatypes::{DataType, Field, Int16Type};
use serde::{Deserialize, Serialize};

use crate::{Error, SqlState};

pub(crate) const JSON_FIELD: &str = "plait.json";
/// Its text is in one form: keys sorted and not repeated, and blanks as PostgreSQL writes them.
pub(crate) const JSONB_FIELD: &str = "plait.jsonb";
const ENUM_PREFIX: &str = "plait.enum ";

pub(crate) fn disguise_of(data_type: &DataType) -> Option<&str> {
    let DataType::Struct(fields) = data_type else {
        return None;
    };
    let name = fields
        .first()
        .filter(|_| fields.len() == 1)?
        .name()
        .as_str();
    (name == JSON_FIELD || name == JSONB_FIELD || name.starts_with(ENUM_PREFIX)).then_some(name)
}

/// Whether it is JSON or an enum.
pub fn is_disguised(data_type: &DataType) -> bool {
    disguise_of(data_type).is_some()
}

pub fn is_json(data_type: &DataType) -> bool {
    matches!(disguise_of(data_type), Some(JSON_FIELD | JSONB_FIELD))
}

pub fn is_enum(data_type: &DataType) -> bool {
    disguise_of(data_type).is_some_and(|name| name.starts_with(ENUM_PREFIX))
}

pub(crate) fn is_jsonb(data_type: &DataType) -> bool {
    disguise_of(data_type) == Some(JSONB_FIELD)
}

pub(crate) fn disguised_type(name: &str, inner: DataType) -> DataType {
    DataType::Struct(vec![Field::new(name, inner, true)].into())
}

pub(crate) fn disguised(name: &str, values: ArrayRef) -> ArrayRef {
    let (field, nulls) = (
        Field::new(name, values.data_type().clone(), true),
        values.nulls().cloned(),
    );
    Arc::new(StructArray::new(vec![field].into(), vec![values], nulls))
}

/// The values within, NULL wherever the struct is.
pub(crate) fn undisguised(array: &ArrayRef) -> Result<ArrayRef, Error> {
    let inner = array.as_struct().column(0);
    match array.nulls().filter(|nulls| Some(*nulls) != inner.nulls()) {
        None => Ok(inner.clone()),
        Some(_) => Ok(datafusion::arrow::compute::nullif(
            inner,
            &datafusion::arrow::compute::is_null(array)?,
        )?),
    }
}

/// An enum. A value is the position of its label, so values sort as the labels are declared.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct EnumType {
    schema: String,
    name: String,
    labels: Vec<String>,
}

impl EnumType {
    pub fn new(schema: String, name: String, labels: Vec<String>) -> Result<Arc<Self>, Error> {
        if labels.len() > 1000 {
            return Err(
                SqlState::PROGRAM_LIMIT_EXCEEDED.error("an enum can have at most 1000 labels")
            );
        }
        for (position, label) in labels.iter().enumerate() {
            if label.len() > 63 {
                return Err(SqlState::INVALID_NAME
                    .error(format!("invalid enum label \"{label}\""))
                    .with_detail("Labels must be 63 bytes or less."));
            } else if labels[..position].contains(label) {
                return Err(SqlState::DUPLICATE_OBJECT
                    .error(format!("enum label \"{label}\" already exists")));
            }
        }
        Ok(Arc::new(Self {
            schema,
            name,
            labels,
        }))
    }

    pub fn schema(&self) -> &str {
        &self.schema
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn labels(&self) -> &[String] {
        &self.labels
    }

    /// Whether `other` is this type, perhaps before or after a change of its labels.
    pub(crate) fn is_version_of(&self, other: &Self) -> bool {
        (&self.schema, &self.name) == (&other.schema, &other.name)
    }

    /// All of it, as text that needs no escapes in SQL.
    pub(crate) fn tag(&self) -> String {
        let json = serde_json::json!([self.schema, self.name, self.labels]).to_string();
        format!("{ENUM_PREFIX}{}", json.replace('\'', "\\u0027"))
    }

    pub(crate) fn from_tag(tag: &str) -> Option<Arc<Self>> {
        serde_json::from_str(tag.strip_prefix(ENUM_PREFIX)?)
            .ok()
            .map(|(schema, name, labels)| {
                Arc::new(Self {
                    schema,
                    name,
                    labels,
                })
            })
    }

    pub(crate) fn position_of(&self, label: &str) -> Result<i16, Error> {
        let position = self
            .labels
            .iter()
            .position(|known| known == label)
            .map(|position| position as i16);
        position.ok_or_else(|| {
            SqlState::INVALID_TEXT_REPRESENTATION.error(format!(
                "invalid input value for enum {}: \"{label}\"",
                self.name
            ))
        })
    }

    pub(crate) fn values(&self, labels: &StringViewArray) -> Result<ArrayRef, Error> {
        let positions = labels
            .iter()
            .map(|label| label.map(|label| self.position_of(label)).transpose());
        Ok(disguised(
            &self.tag(),
            Arc::new(positions.collect::<Result<Int16Array, _>>()?),
        ))
    }

    pub(crate) fn labels_of(&self, values: &ArrayRef) -> Result<ArrayRef, Error> {
        let (positions, unknown) = (undisguised(values)?, || {
            SqlState::DATA_CORRUPTED.error(format!("a value of enum {} has no label", self.name))
        });
        let positions = positions
            .as_primitive_opt::<Int16Type>()
            .ok_or_else(unknown)?;
        let labels = positions.iter().map(|position| {
            position
                .map(|position| self.labels.get(position as usize).ok_or_else(unknown))
                .transpose()
        });
        Ok(Arc::new(labels.collect::<Result<StringViewArray, _>>()?))
    }
}
