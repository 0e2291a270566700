use std::sync::Arc;

use arrow_array::*;
use arrow_schema::Field;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use super::*;

/// Also checks that each key decodes to a value with that key, and no part of it decodes.
fn keys(array: impl Array + 'static) -> Vec<Vec<u8>> {
    let types = [array.data_type().clone()];
    let keys = Keys::encode(&[Arc::new(array) as ArrayRef]).unwrap();
    let keys: Vec<_> = (0..keys.len()).map(|row| keys.get(row).to_vec()).collect();
    for key in &keys {
        let values = Keys::decode(key, &types).unwrap();
        assert_eq!(*values[0].data_type(), types[0]);
        assert_eq!(Keys::encode(&values).unwrap().get(0), key);
        assert!((0..key.len()).all(|end| Keys::decode(&key[..end], &types).is_err()));
    }
    keys
}

/// Also checks that no key is a prefix of the next, so that more columns may follow.
#[track_caller]
fn assert_ascending(array: impl Array + 'static) {
    for pair in keys(array).windows(2) {
        assert!(pair[0] < pair[1], "{pair:?}");
        assert!(!pair[1].starts_with(&pair[0]), "{pair:?}");
    }
}

#[test]
fn integers_of_every_length_ascend() {
    let mut values = vec![i128::MIN, i128::MAX];
    values.extend(-600..600);
    for power in (0..127).map(|shift| 1i128 << shift) {
        values.extend([power - 1, power, power + 1, 1 - power, -power, -power - 1]);
    }
    values.sort_unstable();
    values.dedup();
    assert_ascending(Decimal128Array::from_iter(
        values.into_iter().map(Some).chain([None]),
    ));
    assert_ascending(UInt64Array::from(vec![0, 1 << 63, u64::MAX]));
    assert_ascending(BooleanArray::from(vec![Some(false), Some(true), None]));
    assert_eq!(
        keys(Int16Array::from(vec![-300, 7, 300])),
        keys(Int64Array::from(vec![-300, 7, 300]))
    );
}

#[test]
fn floats_compare_as_in_postgresql() {
    let ascending = [f64::NEG_INFINITY, -1.5, -5e-324, 0.0, 5e-324, 2.0];
    let greatest = [Some(f64::INFINITY), Some(f64::NAN), None];
    assert_ascending(Float64Array::from_iter(
        ascending.map(Some).into_iter().chain(greatest),
    ));
    assert_eq!(
        keys(Float32Array::from(vec![-0.0, -f32::NAN])),
        keys(Float32Array::from(vec![0.0, f32::NAN]))
    );
}

#[test]
fn intervals_compare_by_length() {
    let intervals = |parts: [(i32, i32, i64); 3]| {
        IntervalMonthDayNanoArray::from_iter_values(
            parts.map(|(months, days, nanos)| IntervalMonthDayNano::new(months, days, nanos)),
        )
    };
    assert_ascending(intervals([(1, -31, 0), (1, 0, 0), (0, 31, 0)]));
    let same = keys(intervals([
        (1, 0, 0),
        (0, 30, 0),
        (0, 29, 86_400_000_000_000),
    ]));
    assert!(same[0] == same[1] && same[1] == same[2]);
}

#[test]
fn nested_values_compare_element_by_element() {
    let lists = ListArray::from_iter_primitive::<Int32Type, _, _>([
        Some(vec![Some(99)]),
        Some(vec![]),
        Some(vec![Some(i32::MIN)]),
        Some(vec![Some(1)]),
        Some(vec![Some(1), Some(0)]),
        Some(vec![Some(1), None]),
        Some(vec![None]),
        None,
    ]);
    let lists = lists.slice(1, 7);
    assert_ascending(lists.clone());
    let field = Arc::new(Field::new("f", lists.data_type().clone(), true));
    assert_ascending(StructArray::from(vec![(field, Arc::new(lists) as ArrayRef)]).slice(1, 6));
    let fixed = [[0, 0], [0, 255], [255, 0]];
    assert_ascending(FixedSizeBinaryArray::try_from_iter(fixed.iter()).unwrap());
}

#[test]
fn keys_of_several_columns_compare_like_tuples() {
    let mut rng = SmallRng::seed_from_u64(1);
    let mut column = || -> Vec<Option<Vec<u8>>> {
        let mut value = || {
            let length = rng.random_range(0..5);
            let bytes = (0..length).map(|_| [0, 1, 2, 255][rng.random_range(0..4)]);
            Some(bytes.collect()).filter(|_| length < 4)
        };
        (0..300).map(|_| value()).collect()
    };
    let columns = [column(), column()];
    let arrays = columns
        .each_ref()
        .map(|values| Arc::new(BinaryViewArray::from_iter(values.iter().cloned())) as ArrayRef);
    let keys = Keys::encode(&arrays).unwrap();
    let tuple = |row: usize| columns.each_ref().map(|c| (c[row].is_none(), &c[row]));
    for a in 0..300 {
        let values = Keys::decode(keys.get(a), &[DataType::BinaryView, DataType::BinaryView]);
        assert_eq!(values.unwrap(), arrays.each_ref().map(|c| c.slice(a, 1)));
        for b in 0..300 {
            assert_eq!(keys.get(a).cmp(keys.get(b)), tuple(a).cmp(&tuple(b)));
        }
    }
}

#[test]
fn unfit_columns_are_refused() {
    let short: ArrayRef = Arc::new(Int8Array::from(vec![1]));
    let long: ArrayRef = Arc::new(Int8Array::from(vec![1, 2]));
    assert!(Keys::encode(&[short, long]).is_err());
    assert!(Keys::encode(&[Arc::new(StringArray::from(vec!["a"])) as ArrayRef]).is_err());
}
