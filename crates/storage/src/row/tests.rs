use std::collections::BTreeMap;
use std::sync::Arc;

use arrow_array::types::Int64Type;
use arrow_array::{Array, Decimal128Array, Int64Array, ListArray, StringViewArray, UInt32Array};
use arrow_schema::DataType;
use arrow_select::take::take_arrays;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::*;
use crate::column::testing::*;
use crate::{Fetched, Vector};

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
fn single_values_pass_over_dropped_columns() {
    let mut schema = TableSchema::clone(&schema_of(&[const { DataType::Int64 }; 7]));
    for dropped in [6, 3, 2, 0] {
        schema = schema.without_column(dropped).unwrap();
    }
    let numbers = [1i64, -300, 70_000];
    let columns = numbers.map(|number| Arc::new(Int64Array::from(vec![number])) as ArrayRef);
    let values = numbers.map(|number| Datum::Integer(number.into()));
    let (mut expected, mut found) = (Vec::new(), Vec::new());
    RowEncoder::new(&schema, &columns)
        .unwrap()
        .encode(0, &mut expected);
    encode_values(&schema, &values, &mut found).unwrap();
    assert_eq!(found, expected);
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

#[test]
fn packs_hold_what_a_map_of_rows_would_and_survive_damage() {
    let (rng, source) = (
        &mut StdRng::seed_from_u64(8),
        &Arc::from(Path::new("packs")),
    );
    for data_type in stored_types() {
        let schema = schema_of(&[DataType::Int32, data_type.clone(), DataType::Utf8View]);
        let all: Vec<_> = (schema.columns().iter())
            .map(|column| random_array(rng, &column.data_type, 300))
            .collect();
        let picked = |rows: &BTreeMap<RowId, u32>| {
            let positions = UInt32Array::from_iter_values(rows.values().copied());
            Fetched {
                ids: rows.keys().copied().collect(),
                columns: take_arrays(&all, &positions, None).unwrap(),
            }
        };
        let (mut model, mut stored) = (BTreeMap::new(), BTreeMap::<RowId, Vec<u8>>::new());
        let read = |stored: &BTreeMap<RowId, Vec<u8>>| {
            let mut packs = Packs::default();
            stored
                .iter()
                .for_each(|(bound, pack)| packs.push(*bound, pack));
            packs
        };
        for (added, lost_below) in [
            (1, 0),
            (200, 0),
            (3, 0),
            (0, 300),
            (2, 0),
            (40, 20),
            (0, 600),
            (5, 0),
        ] {
            let new: BTreeMap<_, _> = (0..added)
                .map(|_| (RowId(rng.random_range(0..600)), rng.random_range(0..300)))
                .collect();
            let gone: Vec<_> = model
                .keys()
                .copied()
                .filter(|id: &RowId| id.0 < lost_below || id.0 % 29 == added)
                .collect();
            let before = read(&stored);
            let store = |bound, pack: Option<&[u8]>| match pack {
                Some(pack) => drop(stored.insert(bound, pack.to_vec())),
                None => drop(stored.remove(&bound).unwrap()),
            };
            before
                .change(&schema, &gone, &picked(&new), source, store)
                .unwrap();
            model.retain(|id, _| !gone.contains(id));
            model.extend(new);
            let (found, expected) = (
                read(&stored).decode(&schema, 1..3, source).unwrap(),
                picked(&model),
            );
            assert_eq!(found.ids, expected.ids);
            for (found, expected) in found.columns.iter().zip(&expected.columns[1..]) {
                assert_same(found, expected, &data_type.to_string());
            }
        }
        for _ in 0..50 {
            let mut damaged = stored.clone();
            damaged.values_mut().for_each(|pack| damage(rng, pack));
            for column in read(&damaged)
                .decode(&schema, 0..3, source)
                .into_iter()
                .flat_map(|rows| rows.columns)
            {
                column.to_data().validate_full().unwrap();
            }
        }
    }
}
