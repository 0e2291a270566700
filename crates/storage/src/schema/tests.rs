use arrow_schema::{DataType, Field, TimeUnit};
use rand::SeedableRng;
use rand::rngs::StdRng;

use super::*;
use crate::column::testing::{damage, schema_of, stored_types};

fn column(id: u32, data_type: DataType) -> ColumnSpec {
    ColumnSpec {
        id: ColumnId(id),
        data_type,
    }
}

fn encoded(schema: &TableSchema) -> Vec<u8> {
    let mut bytes = Vec::new();
    schema.encode(&mut bytes);
    bytes
}

#[test]
fn every_stored_type_comes_back() {
    for types in [stored_types(), Vec::new()] {
        let schema = schema_of(&types);
        assert_eq!(
            TableSchema::decode(&encoded(&schema)).as_ref(),
            Some(&*schema)
        );
    }
}

#[test]
fn other_types_and_repeated_ids_are_refused() {
    let refused = [
        DataType::Null,
        DataType::Utf8,
        DataType::Float16,
        DataType::Decimal256(50, 0),
        DataType::FixedSizeBinary(0),
        DataType::Timestamp(TimeUnit::Nanosecond, None),
        DataType::new_list(DataType::Utf8, true),
        DataType::Struct(vec![Field::new("day", DataType::Date64, true)].into()),
    ];
    for data_type in refused {
        let result = TableSchema::new(vec![column(1, data_type)]);
        assert!(matches!(result, Err(Error::InvalidInput(_))), "{result:?}");
    }
    let result = TableSchema::new(vec![column(1, DataType::Int8), column(1, DataType::Int8)]);
    assert_eq!(result.unwrap_err().to_string(), "column id 1 is used twice");
}

#[test]
fn nesting_is_limited() {
    let nested = |depth| {
        let lists = (0..depth).fold(DataType::Int8, |item, _| DataType::new_list(item, true));
        TableSchema::new(vec![column(1, lists)])
    };
    let deepest = nested(100).unwrap();
    assert_eq!(TableSchema::decode(&encoded(&deepest)), Some(deepest));
    assert!(matches!(nested(101), Err(Error::Limit(_))));
    let endless = [&[2, 1, 1][..], &[67, 0, 1, 0].repeat(100_000)].concat();
    assert_eq!(TableSchema::decode(&endless), None);
}

#[test]
fn damaged_bytes_give_a_sound_schema_or_none() {
    let original = encoded(&schema_of(&stored_types()));
    for len in 0..original.len() {
        assert_eq!(TableSchema::decode(&original[..len]), None);
    }
    for seed in 0..3000 {
        let mut bytes = original.clone();
        damage(&mut StdRng::seed_from_u64(seed), &mut bytes);
        if let Some(schema) = TableSchema::decode(&bytes) {
            assert_eq!(
                TableSchema::decode(&encoded(&schema)),
                Some(schema),
                "seed {seed}"
            );
        }
    }
}
