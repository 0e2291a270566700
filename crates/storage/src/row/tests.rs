use std::sync::Arc;

use arrow_array::types::Int64Type;
use arrow_array::{Array, Decimal128Array, Int64Array, ListArray, StringViewArray};
use arrow_schema::DataType;
use rand::SeedableRng;
use rand::rngs::StdRng;

use super::*;
use crate::Vector;
use crate::column::testing::*;

fn schema_for(columns: &[ArrayRef]) -> Arc<TableSchema> {
    let types: Vec<_> = columns
        .iter()
        .map(|array| array.data_type().clone())
        .collect();
    schema_of(&types)
}

fn encode(columns: &[ArrayRef]) -> Vec<Vec<u8>> {
    let encoder = RowEncoder::new(&schema_for(columns), columns).unwrap();
    let encode_row = |row| {
        // A row does not depend on what is already in the buffer.
        let mut bytes = vec![9; row % 3];
        encoder.encode(row, &mut bytes);
        bytes.split_off(row % 3)
    };
    (0..columns[0].len()).map(encode_row).collect()
}

fn vector_of(schema: Arc<TableSchema>, rows: &[Vec<u8>]) -> Vector {
    let mut block = RowBlock::default();
    for (id, row) in (10..).zip(rows) {
        block.push(RowId(id), row);
    }
    assert_eq!(
        (block.len(), block.bytes()),
        (rows.len(), rows.concat().len())
    );
    Vector::from_rows(schema, block, Path::new("heap"))
}

fn assert_round_trip(columns: &[ArrayRef], context: &str) {
    let mut vector = vector_of(schema_for(columns), &encode(columns));
    for (column, expected) in columns.iter().enumerate() {
        assert_same(&vector.column(column).unwrap(), expected, context);
    }
}

#[test]
fn rows_of_every_type_come_back() {
    for seed in 0..30 {
        let rng = &mut StdRng::seed_from_u64(seed);
        let len = [0, 1, 150][seed as usize % 3];
        let random = |data_type| random_array(rng, data_type, len);
        let columns: Vec<_> = stored_types().iter().map(random).collect();
        assert_round_trip(&columns, &format!("seed {seed}"));
        for column in columns {
            assert_round_trip(&[column], &format!("seed {seed}, alone"));
        }
    }
}

#[test]
fn rows_around_each_width_of_directory_come_back() {
    let lengths = (245..260).chain(65_525..65_540).chain([3 << 20]);
    let text = StringViewArray::from_iter_values(lengths.map(|len| "x".repeat(len)));
    let numbers = Int64Array::from_iter_values((0..text.len() as i64).map(|row| row - 20));
    assert_round_trip(&[Arc::new(text), Arc::new(numbers)], "long text");

    let lists = [
        vec![Some(0); 70_000],
        vec![None; 300],
        vec![Some(1); 70_000],
        Vec::new(),
    ];
    let lists = ListArray::from_iter_primitive::<Int64Type, _, _>(lists.map(Some));
    assert_round_trip(&[Arc::new(lists)], "long lists");
}

#[test]
fn the_stored_form_is_compact_and_stable() {
    let columns: [ArrayRef; 4] = [
        Arc::new(Int64Array::from(vec![300, 0])),
        Arc::new(Decimal128Array::from(vec![-1, 128])),
        Arc::new(StringViewArray::from(vec![Some("hi"), None])),
        Arc::new(Int64Array::from(vec![0, -129])),
    ];
    let rows = encode(&columns);
    assert_eq!(rows[0], [4, 44, 1, 255, b'h', b'i', 2, 3, 5, 5, 1]);
    assert_eq!(rows[1], [4, 128, 0, 127, 255, 0, 2, 2, 4, 0b1111_1011, 9]);
}

#[test]
fn arrays_that_do_not_match_the_schema_are_refused() {
    let schema = schema_of(&[DataType::Int64, DataType::Int64]);
    let ints = |len| Arc::new(Int64Array::from(vec![1; len])) as ArrayRef;
    let text = Arc::new(StringViewArray::from(vec!["1"]));
    for columns in [vec![ints(1)], vec![ints(1), ints(2)], vec![ints(1), text]] {
        assert!(matches!(
            RowEncoder::new(&schema, &columns),
            Err(Error::InvalidInput(_))
        ));
    }
}

#[test]
fn a_row_with_more_fields_than_the_table_is_damage() {
    let columns = [Arc::new(Int64Array::from(vec![5, 6])) as ArrayRef];
    let mut rows = encode(&columns);
    rows[1][0] = 2;
    let error = vector_of(schema_for(&columns), &rows)
        .column(0)
        .unwrap_err();
    assert!(
        error.to_string().contains("row 11 does not match"),
        "{error}"
    );
}

#[test]
fn damaged_rows_give_valid_arrays_or_errors() {
    let mut errors = 0;
    let types = stored_types();
    for seed in 0..3000 {
        let rng = &mut StdRng::seed_from_u64(seed as u64);
        let picked = [
            &types[seed % types.len()],
            &types[types.len() - 1 - seed % 8],
        ];
        let columns = picked.map(|data_type| random_array(rng, data_type, 2));
        let mut rows = encode(&columns);
        damage(rng, &mut rows[seed % 2]);
        let mut vector = vector_of(schema_for(&columns), &rows);
        for column in 0..2 {
            match vector.column(column) {
                Ok(array) => array.to_data().validate_full().unwrap(),
                Err(Error::Corrupt { .. }) => errors += 1,
                Err(other) => panic!("seed {seed}: {other}"),
            }
        }
    }
    assert!(errors > 1000);
}
