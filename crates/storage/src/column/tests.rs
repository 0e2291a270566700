use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{
    Array, ArrayRef, BinaryViewArray, BooleanArray, Decimal128Array, FixedSizeBinaryArray,
    Float64Array, Int32Array, Int64Array, StringViewArray, UInt64Array,
};
use arrow_buffer::Buffer;
use arrow_schema::DataType;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use super::packed::Packed;
use super::testing::*;
use super::views::Views;
use super::*;
use crate::wire::{Reader, put_signed};

fn encode(array: &ArrayRef) -> (Buffer, ColumnStats) {
    let (bytes, stats) = ColumnEncoder::new(array.data_type()).encode(&flatten(array).unwrap());
    (aligned(&bytes), stats)
}

fn random_selection(rng: &mut StdRng, len: usize, density: f64) -> Selection {
    Selection::all(len).retain(&random_bits(rng, len, density))
}

/// Round-trips `array`, and returns its encoding and the bits that each row took.
fn stored_as(array: impl Array + 'static) -> (String, f64) {
    let array: ArrayRef = Arc::new(array);
    let (bytes, stats) = encode(&array);
    assert_describes(&stats, &array, "statistics");
    let chunk = Chunk::parse(&bytes, array.data_type(), array.len()).unwrap();
    assert_same(&chunk.decode(Rows::All).unwrap(), &array, "values");
    (
        chunk.describe(),
        bytes.len() as f64 * 8.0 / array.len() as f64,
    )
}

#[track_caller]
fn assert_stored_as(array: impl Array + 'static, encoding: &str, max_bits_per_row: f64) {
    let (found, bits) = stored_as(array);
    assert_eq!(found, encoding);
    assert!(bits <= max_bits_per_row, "{bits} bits for each row");
}

#[test]
fn any_rows_of_any_array_come_back() {
    for (seed, data_type) in stored_types().iter().cycle().take(29 * 14).enumerate() {
        let rng = &mut StdRng::seed_from_u64(seed as u64);
        let len = *[1, 2, 63, 64, 700, 1024, 1025, 2500, 2500, VECTOR_ROWS]
            .choose(rng)
            .unwrap();
        let array = random_array(rng, data_type, len);
        let context = &format!("seed {seed}, {data_type}");
        let (bytes, stats) = encode(&array);
        assert_describes(&stats, &array, context);
        assert_eq!(bytes.is_empty(), array.null_count() == len, "{context}");
        if bytes.is_empty() {
            continue;
        }
        let chunk = Chunk::parse(&bytes, data_type, len).expect(context);
        for density in DENSITIES {
            let keep = random_bits(rng, len, density);
            let found = chunk.decode(Selection::all(len).retain(&keep).rows());
            assert_same(&found.expect(context), &filtered(&array, &keep), context);
        }
        for row in [0, len - 1, rng.random_range(0..len)] {
            let found = chunk.decode(Rows::Only(&[row as u16]));
            assert_same(&found.expect(context), &array.slice(row, 1), context);
        }
    }
}

#[test]
fn numbers_of_every_width_are_unpacked_picked_and_compared() {
    let rng = &mut StdRng::seed_from_u64(0);
    for width in 0..=64 {
        let max = u64::MAX.checked_shr(64 - width).unwrap_or(0);
        let numbers: Vec<u64> = (0..2048 + 77).map(|_| rng.random_range(0..=max)).collect();
        let mut bytes = Vec::new();
        Packed::write(&numbers, max, &mut bytes);
        let bytes = aligned(&bytes);
        let packed = Packed::read(&mut Reader::new(&bytes), numbers.len()).unwrap();
        assert_eq!(packed.map(Rows::All, |number| number), numbers);
        for (row, &number) in numbers.iter().enumerate() {
            assert_eq!(
                packed.map(Rows::Only(&[row as u16]), |number| number),
                [number]
            );
        }
        for (low, high) in [(0, max), (max / 3, max / 2), (max, u64::MAX), (1, 0)] {
            let all = Selection::all(numbers.len());
            let kept = all.narrowed(|words| packed.keep_between(low, high, words));
            let expected = numbers
                .iter()
                .filter(|number| (low..=high).contains(number));
            let found = packed.map(kept.rows(), |number| number);
            assert!(found.iter().eq(expected), "width {width}, {low} to {high}");
        }
    }
}

#[test]
fn integers_take_the_bits_they_need() {
    let rng = &mut StdRng::seed_from_u64(0);
    let mut ints = |value: &mut dyn FnMut(&mut StdRng, i64) -> i64| {
        Int64Array::from_iter_values((0..8192).map(|row| value(rng, row)))
    };
    assert_stored_as(ints(&mut |_, _| i64::MIN), "frame, constant", 0.02);
    assert_stored_as(
        ints(&mut |rng, _| i64::MAX - rng.random_range(0..1000)),
        "frame, packed",
        10.1,
    );
    assert_stored_as(
        ints(&mut |rng, _| rng.random_range(-30..30) * 100),
        "frame, packed",
        6.1,
    );
    assert_stored_as(ints(&mut |_, row| row / 4), "frame, runs", 3.9);
    let wide = [i64::MIN, -5, 1 << 40, i64::MAX];
    assert_stored_as(
        ints(&mut |rng, _| *wide.choose(rng).unwrap()),
        "dictionary, packed",
        2.1,
    );
    assert_stored_as(ints(&mut |rng, _| rng.random()), "plain", 64.1);

    let high = (0..8192).map(|row| u64::MAX - row % 7);
    assert_stored_as(UInt64Array::from_iter_values(high), "frame, packed", 3.1);
    let flags = BooleanArray::from(random_bits(rng, 8192, 0.5));
    assert_stored_as(flags, "frame, packed", 1.1);
    // What lies under a NULL does not widen the frame.
    let values = (0..8192).map(|row| if row % 3 == 0 { i32::MIN } else { row % 16 });
    let nulls = (0..8192).map(|row| row % 3 != 0).collect();
    assert_stored_as(
        Int32Array::new(values.collect(), Some(nulls)),
        "frame, packed",
        5.1,
    );
}

#[test]
fn wide_values_are_packed_or_looked_up_when_they_can_be() {
    let rng = &mut StdRng::seed_from_u64(0);
    let decimals = |value: &mut dyn FnMut() -> i128| {
        Decimal128Array::from_iter_values((0..8192).map(|_| value()))
    };
    let huge = 10i128.pow(38) - 1;
    assert_stored_as(
        decimals(&mut || rng.random_range(-999..999)),
        "frame, packed",
        11.1,
    );
    assert_stored_as(
        decimals(&mut || huge - rng.random_range(0..200)),
        "frame, packed",
        8.1,
    );
    assert_stored_as(
        decimals(&mut || if rng.random() { huge } else { -huge }),
        "dictionary, packed",
        1.1,
    );
    assert_stored_as(
        decimals(&mut || rng.random_range(-huge..huge)),
        "plain",
        128.1,
    );

    let special = [
        f64::NAN,
        -f64::NAN,
        0.0,
        -0.0,
        f64::INFINITY,
        0.1,
        f64::MIN_POSITIVE,
    ];
    let floats = (0..8192).map(|_| *special.choose(rng).unwrap());
    assert_stored_as(
        Float64Array::from_iter_values(floats),
        "dictionary, packed",
        3.1,
    );

    let uuids = |values: Vec<[u8; 16]>| FixedSizeBinaryArray::try_from_iter(values.iter()).unwrap();
    assert_stored_as(uuids(vec![rng.random(); 8192]), "dictionary, constant", 0.1);
    assert_stored_as(
        uuids((0..8192).map(|_| rng.random()).collect()),
        "plain",
        128.1,
    );
}

fn sentences(rng: &mut StdRng, words: &[&str]) -> StringViewArray {
    let mut sentence = || {
        (0..8)
            .map(|_| *words.choose(rng).unwrap())
            .collect::<Vec<_>>()
            .join(" ")
    };
    StringViewArray::from_iter_values((0..8192).map(|_| sentence()))
}

const ENGLISH: [&str; 6] = ["final", "deposits", "sleep", "among", "ironic", "requests"];

#[test]
fn strings_get_the_encoding_that_suits_them() {
    let rng = &mut StdRng::seed_from_u64(0);
    let text = |value: &mut dyn FnMut(usize) -> String| {
        StringViewArray::from_iter_values((0..8192).map(value))
    };
    assert_stored_as(
        text(&mut |_| "the same on every row".to_owned()),
        "dictionary, constant",
        0.1,
    );
    assert_stored_as(
        text(&mut |row| format!("{}", row * 7 % 8)),
        "dictionary, packed",
        3.1,
    );
    assert_stored_as(
        text(&mut |row| format!("a long name {}", row / 500)),
        "dictionary, runs",
        1.5,
    );
    assert_stored_as(sentences(rng, &ENGLISH), "fsst", 120.0);
    let noise = (0..8192).map(|_| rng.random::<[u8; 20]>());
    assert_stored_as(BinaryViewArray::from_iter_values(noise), "plain", 160.1);
}

#[test]
fn symbols_are_trained_again_when_the_text_changes() {
    let rng = &mut StdRng::seed_from_u64(0);
    let mut encoder = ColumnEncoder::new(&DataType::Utf8View);
    let greek = ["ΑΛΦΑ", "ΒΗΤΑ", "ΓΑΜΜΑ", "ΔΕΛΤΑ", "ΖΗΤΑ", "ΘΗΤΑ"];
    let mut tables = Vec::new();
    for words in [ENGLISH, ENGLISH, greek] {
        let array: ArrayRef = Arc::new(sentences(rng, &words));
        let bytes = aligned(&encoder.encode(&array).0);
        let chunk = Chunk::parse(&bytes, array.data_type(), array.len()).unwrap();
        assert_eq!(chunk.describe(), "fsst");
        assert_same(&chunk.decode(Rows::All).unwrap(), &array, words[0]);
        tables.push(bytes[..2048].to_vec());
    }
    assert_eq!(tables[0], tables[1]);
    assert_ne!(tables[1], tables[2]);
}

/// Training may change from one version of the crate to the next. What is read may not.
#[test]
fn the_stored_form_of_fsst_is_stable() {
    let mut bytes = vec![0, 3, 0, 0, 0, 0, 0, 0];
    bytes.extend(b"depositsly \0\0\0\0\0");
    bytes.resize(8 + 2048, 0);
    bytes.extend([8, 3]);
    bytes.resize(8 + 2048 + 256, 0);
    // The lengths of the strings, 4 and 11, and then of their codes, 3 and 2.
    bytes.extend([4, 0, 0, 0, 0, 0, 0, 0, 15, 0, 0, 0, 3, 0, 7]);
    bytes.extend([2, 0, 0, 0, 0, 5, 0, 0, 0, 1, 1, 0]);
    bytes.extend([255, b'f', 1, 1, 0]);
    bytes.extend([0; 16]);
    let bytes = aligned(&bytes);
    let chunk = Chunk::parse(&bytes, &DataType::Utf8View, 2).unwrap();
    let expected: ArrayRef = Arc::new(StringViewArray::from(vec!["fly ", "ly deposits"]));
    assert_same(&chunk.decode(Rows::All).unwrap(), &expected, "all");
    assert_same(
        &chunk.decode(Rows::Only(&[1])).unwrap(),
        &expected.slice(1, 1),
        "one",
    );
}

#[test]
fn strings_and_plain_values_point_into_the_chunk() {
    let rng = &mut StdRng::seed_from_u64(0);
    let noise: Vec<[u8; 20]> = (0..100).map(|_| rng.random()).collect();
    let arrays: [(ArrayRef, usize); 3] = [
        (Arc::new(BinaryViewArray::from_iter_values(&noise)), 1),
        (
            Arc::new(BinaryViewArray::from_iter_values(
                noise.iter().cycle().take(900),
            )),
            1,
        ),
        (
            Arc::new(Int64Array::from_iter_values((0..100).map(|_| rng.random()))),
            0,
        ),
    ];
    for (array, buffer) in arrays {
        let (bytes, _) = encode(&array);
        let chunk = Chunk::parse(&bytes, array.data_type(), array.len()).unwrap();
        let decoded = chunk.decode(Rows::All).unwrap().to_data();
        assert!(
            bytes
                .as_ptr_range()
                .contains(&decoded.buffers()[buffer].as_ptr())
        );
    }
}

#[test]
fn long_bounds_are_cut_outwards() {
    let bounds = |values: &[&[u8]]| {
        encode(&(Arc::new(BinaryViewArray::from_iter_values(values)) as ArrayRef))
            .1
            .bounds
    };
    let bytes = |value: &[u8]| Scalar::Bytes(value.to_vec());
    let rounded = [&[7; 31][..], &[8]].concat();
    assert_eq!(
        bounds(&[&[7; 40]]),
        Some((bytes(&[7; 32]), bytes(&rounded)))
    );
    let carried = [&[1][..], &[255; 40]].concat();
    assert_eq!(bounds(&[b"", &carried]), Some((bytes(b""), bytes(&[2]))));
    assert_eq!(bounds(&[&[255; 33]]), None);
}

#[test]
fn damaged_chunks_give_valid_arrays_or_nothing() {
    let (mut refused, mut decoded) = (0, 0);
    let types = stored_types();
    let strings = [DataType::Utf8View, DataType::BinaryView];
    for (seed, data_type) in (types.iter().cycle().take(29 * 5))
        .chain(strings.iter().cycle().take(60))
        .enumerate()
    {
        let rng = &mut StdRng::seed_from_u64(seed as u64);
        let len = *[9, 130, 1100].choose(rng).unwrap();
        let (original, _) = encode(&random_array(rng, data_type, len));
        let selections = [0.005, 0.2, 0.7, 1.0].map(|density| random_selection(rng, len, density));
        for _ in 0..60 {
            let mut bytes = original.to_vec();
            damage(rng, &mut bytes);
            let bytes = aligned(&bytes);
            let read_as = if rng.random_ratio(1, 8) {
                types.choose(rng).unwrap()
            } else {
                data_type
            };
            let Some(chunk) = Chunk::parse(&bytes, read_as, len) else {
                refused += 1;
                continue;
            };
            for selection in &selections {
                if let Some(array) = chunk.decode(selection.rows()) {
                    array.to_data().validate_full().unwrap();
                    assert_eq!(array.len(), selection.count());
                    decoded += 1;
                }
                let mut kept =
                    chunk.keep_between(rng.random::<i8>().into(), rng.random(), selection);
                if let Some(dictionary) = chunk.dictionary() {
                    assert!(
                        dictionary
                            .entries()
                            .is_none_or(|entries| entries.len() == dictionary.len())
                    );
                    kept =
                        Some(dictionary.keep(&random_bits(rng, dictionary.len(), 0.5), selection));
                }
                assert!(kept.is_none_or(|kept| kept.count() <= selection.count()));
            }
        }
    }
    assert!(
        refused > 1000 && decoded > 1000,
        "{refused} refused, {decoded} decoded"
    );
}

#[test]
fn views_are_made_of_exactly_the_spans_that_are_text() {
    let mut accepted = 0;
    for seed in 0..3000 {
        let rng = &mut StdRng::seed_from_u64(seed);
        let mut bytes = random_text(rng, 8)
            .iter()
            .flatten()
            .collect::<String>()
            .into_bytes();
        if rng.random_ratio(1, 3) {
            damage(rng, &mut bytes);
        }
        let spans: Vec<Span> = (0..rng.random_range(0..4))
            .map(|_| Span {
                start: rng.random_range(0..=bytes.len() as u32 + 1),
                len: rng.random_range(0..20),
            })
            .collect();
        let expected: Option<Vec<&str>> = spans
            .iter()
            .map(|span| str::from_utf8(span.of(&bytes)?).ok())
            .collect();
        let found = Views::new(&DataType::Utf8View, &aligned(&bytes), &spans);
        assert_eq!(found.is_some(), expected.is_some(), "seed {seed}");
        if let (Some(found), Some(expected)) = (found, expected) {
            let array = found.into_array(None);
            array.to_data().validate_full().unwrap();
            assert!(
                array.as_string_view().iter().flatten().eq(expected),
                "seed {seed}"
            );
            accepted += 1;
        }
    }
    assert!(accepted > 500);
}

#[test]
fn sketches_estimate_and_merge() {
    for count in [0, 1, 2, 25, 1000, 5000, 20_000, 300_000] {
        let (mut integers, mut strings, mut odd) = <(Sketch, Sketch, Sketch)>::default();
        for value in 0..count {
            let half = if value % 2 == 1 {
                &mut odd
            } else {
                &mut integers
            };
            half.add_integer(value * 100);
            strings.add_bytes(format!("Customer#{value:09}").as_bytes());
        }
        for _ in 0..2 {
            integers.merge_encoded(&aligned(&odd.encode())).unwrap();
        }
        for estimate in [integers.estimate(), strings.estimate()] {
            let error = (estimate as f64 - count as f64).abs();
            assert!(error <= count as f64 * 0.07, "{estimate} for {count}");
        }
    }
}

#[test]
fn a_value_hashes_alike_in_every_encoding() {
    let sketch_of = |chunks: &[Vec<i64>]| {
        let mut encoder = ColumnEncoder::new(&DataType::Int64);
        for chunk in chunks {
            encoder.encode(&Int64Array::from(chunk.clone()));
        }
        encoder.sketch().encode()
    };
    let (dense, wide): (Vec<i64>, _) = ((-50..50).collect(), vec![i64::MIN, 3, i64::MAX]);
    let together = [dense.clone(), wide.clone()].concat();
    let expected = sketch_of(std::slice::from_ref(&together));
    assert_eq!(sketch_of(&[dense, wide]), expected);
    assert_eq!(sketch_of(&[together.repeat(50)]), expected);
}

#[test]
fn signed_varints_reach_the_extremes() {
    for value in [0, -1, 63, 64, -65, i128::MAX, i128::MIN] {
        let mut bytes = Vec::new();
        put_signed(&mut bytes, value);
        assert_eq!(Reader::new(&bytes).signed(), Some(value));
        assert_eq!(Reader::new(&bytes[..bytes.len() - 1]).signed(), None);
    }
    assert_eq!(Reader::new(&[0xff; 40]).signed(), None);
}
