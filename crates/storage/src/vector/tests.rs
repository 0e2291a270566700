use std::cell::RefCell;

use arrow_array::cast::AsArray;
use arrow_array::{Int64Array, StringViewArray};
use arrow_schema::DataType;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use super::*;
use crate::column::ValueEncoder;
use crate::column::testing::*;
use crate::row::RowEncoder;
use crate::segment::testing::TestFile;
use crate::{RowId, VECTOR_ROWS};

/// The same rows, with ids from zero, in a segment and in a heap file.
fn vectors_of(columns: &[ArrayRef]) -> [Vector; 2] {
    let file = TestFile::holding(columns, None);
    let encoder = RowEncoder::new(&file.schema, columns).unwrap();
    let (mut block, mut bytes) = (RowBlock::default(), Vec::new());
    for row in 0..columns[0].len() {
        bytes.clear();
        encoder.encode(row, &mut bytes);
        block.push(RowId(row as u64), &bytes);
    }
    [
        file.open().unwrap().vector(0, RowId(0), None).unwrap(),
        Vector::from_rows(file.schema, block, Path::new("heap")),
    ]
}

/// Passes about `share` of all values, of any type. It passes NULL too, which must not matter.
fn test_by_hash(values: &ArrayRef, share: f64) -> BooleanBuffer {
    let (encoder, mut bytes) = (ValueEncoder::new(values), Vec::new());
    BooleanBuffer::collect_bool(values.len(), |row| {
        bytes.clear();
        !encoder.write(row, &mut bytes)
            || f64::from(crate::header::checksum(&bytes) % 1000) < share * 1000.0
    })
}

/// A range that starts and ends at or near values of `integers`, or at the ends of all integers.
fn random_range(rng: &mut StdRng, integers: &[Option<i128>]) -> (i128, i128) {
    let mut bound = |extreme| match integers.choose(rng).unwrap() {
        Some(value) if rng.random_ratio(4, 5) => value.saturating_add(rng.random_range(-1..=1)),
        _ => extreme,
    };
    let (low, high) = (bound(i128::MIN), bound(i128::MAX));
    if rng.random_ratio(9, 10) {
        (low.min(high), low.max(high))
    } else {
        (low, high)
    }
}

/// Applies a random filter to `vectors`, and returns which rows of `array` it should pass.
fn filter_randomly(
    rng: &mut StdRng,
    vectors: &mut [Vector],
    column: usize,
    array: &ArrayRef,
) -> BooleanBuffer {
    let integer = |value: Option<Scalar>| match value {
        Some(Scalar::Int(value)) => Some(value),
        _ => None,
    };
    let integers: Vec<_> = scalars(array).into_iter().flatten().map(integer).collect();
    let share = *[0.02, 0.5, 0.9, 0.9].choose(rng).unwrap();
    let custom = |values: &ArrayRef| Ok(test_by_hash(values, share));
    let rows = |test: &dyn Fn(usize) -> bool| BooleanBuffer::collect_bool(array.len(), test);
    let valid = rows(&|row| array.is_valid(row));
    let (predicate, expected) = match rng.random_range(0..12) {
        0 => (Predicate::IsNull, !&valid),
        1 => (Predicate::IsNotNull, valid),
        2..9 if integers.iter().any(Option::is_some) => {
            let (low, high) = random_range(rng, &integers);
            let within =
                |row: usize| integers[row].is_some_and(|value| (low..=high).contains(&value));
            (Predicate::Between(low, high), rows(&within))
        }
        _ => (
            Predicate::Custom(&custom),
            &test_by_hash(array, share) & &valid,
        ),
    };
    for vector in vectors {
        vector.filter(column, &predicate).unwrap();
    }
    expected
}

#[test]
fn filters_agree_with_testing_each_row() {
    let types = stored_types();
    for seed in 0..29 * 12 {
        let rng = &mut StdRng::seed_from_u64(seed as u64);
        let len = *[1, 65, 65, 1100, 1100, 2100, 2100, VECTOR_ROWS]
            .choose(rng)
            .unwrap();
        let picked = [&types[seed % types.len()], &types[seed % 14]];
        let columns = picked.map(|data_type| random_array(rng, data_type, len));
        let mut vectors = vectors_of(&columns);
        let mut selected: Vec<usize> = (0..len).collect();
        for step in 0..4 {
            let context = &format!("seed {seed}, step {step}");
            let column = rng.random_range(0..2);
            if rng.random_ratio(1, 4) {
                let density = *DENSITIES[1..].choose(rng).unwrap();
                let keep = random_bits(rng, selected.len(), density);
                vectors.iter_mut().for_each(|vector| vector.retain(&keep));
                selected = keep.set_indices().map(|index| selected[index]).collect();
            } else {
                let passes = filter_randomly(rng, &mut vectors, column, &columns[column]);
                selected.retain(|&row| passes.value(row));
            }
            let mask = BooleanBuffer::collect_bool(len, |row| selected.binary_search(&row).is_ok());
            let read = rng.random_range(0..3);
            for vector in &mut vectors {
                assert_eq!(vector.selected(), selected.len(), "{context}");
                let ids = selected.iter().map(|&row| row as u64);
                assert!(
                    ids.eq(vector.row_ids().values().iter().copied()),
                    "{context}"
                );
                if let Some(array) = columns.get(read) {
                    let coded = vector.coded_column(read).unwrap();
                    let coded = coded.as_any_dictionary();
                    let decoded = arrow_select::take::take(coded.values(), coded.keys(), None);
                    assert_same(&decoded.unwrap(), &filtered(array, &mask), context);
                    assert_same(
                        &vector.column(read).unwrap(),
                        &filtered(array, &mask),
                        context,
                    );
                }
            }
        }
    }
}

#[test]
fn a_bitmap_keeps_the_rows_whose_bit_is_set() {
    for seed in 0..60 {
        let rng = &mut StdRng::seed_from_u64(seed);
        let (base, step) = (rng.random_range(-500..500), rng.random_range(1..4));
        let (repeats, mut value) = ([0.0, 0.8, 0.995][seed as usize % 3], base);
        let values = Int64Array::from_iter((0..rng.random_range(3000..VECTOR_ROWS)).map(|_| {
            value += if rng.random_bool(repeats) { 0 } else { step };
            (seed % 2 == 0 || rng.random_ratio(19, 20)).then_some(value)
        }));
        let (low, bits): (i64, [u64; 9]) = (base + rng.random_range(-9..9), rng.random());
        let density = *DENSITIES[1..].choose(rng).unwrap();
        let before = random_bits(rng, values.len(), density);
        let is_set = |value: i64| {
            usize::try_from(value - low)
                .is_ok_and(|bit| bit < 64 * 9 && bits[bit / 64] >> (bit % 64) & 1 == 1)
        };
        let expected = before
            .set_indices()
            .filter(|row| values.is_valid(*row) && is_set(values.value(*row)));
        let [mut frozen, mut heap] = vectors_of(&[Arc::new(values.clone())]);
        frozen.retain(&before);
        assert!(
            frozen.keep_among(0, low, &bits).unwrap() && !heap.keep_among(0, low, &bits).unwrap()
        );
        assert!(
            expected
                .map(|row| row as u64)
                .eq(frozen.row_ids().values().iter().copied()),
            "seed {seed}"
        );
    }
}

#[test]
fn a_test_sees_the_dictionary_or_the_selected_rows_whichever_are_fewer() {
    let text =
        StringViewArray::from_iter((0..1000).map(|row| ["a", "b", "c"].get(row % 4).copied()));
    let [mut vector, _] = vectors_of(&[Arc::new(text)]);
    let lengths = RefCell::new(Vec::new());
    let pass_all = |values: &ArrayRef| {
        lengths.borrow_mut().push(values.len());
        Ok(BooleanBuffer::new_set(values.len()))
    };
    vector.filter(0, &Predicate::Custom(&pass_all)).unwrap();
    vector.retain(&BooleanBuffer::collect_bool(750, |row| row < 2));
    vector.filter(0, &Predicate::Custom(&pass_all)).unwrap();
    assert_eq!(lengths.into_inner(), [3, 2]);
}

#[test]
fn a_filter_that_fails_changes_nothing() {
    let columns: [ArrayRef; 2] = [
        Arc::new(Int64Array::from_iter_values(0..100)),
        Arc::new(StringViewArray::from(vec!["same"; 100])),
    ];
    let fails = |_: &ArrayRef| Err(Error::Caller("refused".into()));
    let miscounts = |_: &ArrayRef| Ok(BooleanBuffer::new_unset(7));
    for mut vector in vectors_of(&columns) {
        for column in 0..2 {
            assert!(matches!(
                vector.filter(column, &Predicate::Custom(&fails)),
                Err(Error::Caller(_))
            ));
            let result = vector.filter(column, &Predicate::Custom(&miscounts));
            assert!(matches!(result, Err(Error::InvalidInput(_))));
        }
        assert!(matches!(
            vector.filter(1, &Predicate::Between(0, 1)),
            Err(Error::InvalidInput(_))
        ));
        assert!(matches!(
            vector.filter(2, &Predicate::IsNull),
            Err(Error::InvalidInput(_))
        ));
        assert!(matches!(vector.column(2), Err(Error::InvalidInput(_))));
        assert_eq!((vector.selected(), vector.stats(2)), (100, None));
    }
}

#[test]
fn only_segments_have_statistics_and_a_column_is_decoded_once() {
    let array = random_array(&mut StdRng::seed_from_u64(1), &DataType::Int32, 500);
    let [mut frozen, heap] = vectors_of(std::slice::from_ref(&array));
    assert_describes(frozen.stats(0).unwrap(), &array, "chunk");
    assert_eq!(heap.stats(0), None);
    let first = frozen.column(0).unwrap();
    let again = std::thread::spawn(move || frozen.column(0).unwrap())
        .join()
        .unwrap();
    assert!(Arc::ptr_eq(&first, &again));
}
