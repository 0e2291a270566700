//! A join's keys as a condition in plain SQL, which passes them all and few others.

use std::collections::BTreeSet;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::datatypes::DataType;
use plaitdb_functions::TextFormatter;
use plaitdb_optimizer::internal::KeyFilter;
use ring::digest::{SHA256, digest};

use super::values::{is_readable, is_text, quoted_text, type_name};

/// A list lets the server use an index, which pays up to about one key for this many rows.
const ROWS_PER_LISTED_KEY: f64 = 500.0;
const FEW_KEYS: usize = 1000;
const MOST_LISTED_KEYS: usize = 50_000;
const MOST_KEYS: usize = 4 << 20;
/// An exact bitmap may have this many bits, or this many for each key.
const SMALL_BITMAP_BITS: u64 = 8 << 20;
const BITMAP_BITS_PER_KEY: u64 = 32;
/// Shared between two tests, these pass one absent key in 70. In one test, one in 16.
const BLOOM_BITS_PER_KEY: u64 = 16;

/// `None` if no test is worth sending. `rows` is about how many the server would send without it.
pub(crate) fn key_test(
    term: &str,
    data_type: &DataType,
    filter: &KeyFilter,
    rows: f64,
) -> Option<String> {
    let name = type_name(data_type)
        .filter(|_| !data_type.is_floating() && !matches!(data_type, DataType::Interval(_)))?;
    let keys = filter
        .keys(data_type)
        .filter(|keys| keys.len() <= MOST_KEYS)?;
    let most_listed = ((rows / ROWS_PER_LISTED_KEY) as usize).clamp(FEW_KEYS, MOST_LISTED_KEYS);
    let listed = |items: Vec<String>| {
        format!(
            "{term} = ANY ({}::{name}[])",
            quoted_text(&format!("{{{}}}", items.join(",")))
        )
    };
    if data_type.is_integer() {
        let integers = filter.integers()?;
        return Some(match integers.len() <= most_listed {
            true => listed(integers.iter().map(i64::to_string).collect()),
            false => integer_test(term, &integers),
        });
    }
    let texts = texts_of(&keys)?;
    if texts.len() > most_listed && (is_text(data_type) || name == "uuid") {
        return Some(hash_test(term, &texts));
    }
    let item = |text: &String| format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""));
    (texts.len() <= MOST_LISTED_KEYS && texts.iter().all(|text| is_readable(text, data_type)))
        .then(|| listed(texts.iter().map(item).collect()))
}

fn texts_of(keys: &ArrayRef) -> Option<BTreeSet<String>> {
    let formatter = TextFormatter::new(keys).ok()?;
    (0..keys.len())
        .filter_map(|row| formatter.text(row).transpose())
        .collect::<Result<_, _>>()
        .ok()
}

/// Whether the bit at `position` is one of `set`, which are below `bits`.
fn bit_test(position: &str, bits: u64, set: impl Iterator<Item = u64>) -> String {
    let mut bytes = vec![0u8; bits.div_ceil(8) as usize];
    set.for_each(|bit| bytes[bit as usize / 8] |= 1 << (bit % 8));
    format!(
        "get_bit(decode('{}', 'base64'), ({position})::int4) = 1",
        BASE64_STANDARD.encode(bytes)
    )
}

/// `keys` ascend, and there are some.
fn integer_test(term: &str, keys: &[i64]) -> String {
    let (low, high, count) = (keys[0], keys[keys.len() - 1], keys.len() as u64);
    let (within, span) = (
        format!("{term} BETWEEN '{low}'::int8 AND '{high}'::int8"),
        high.abs_diff(low),
    );
    if span < count {
        return within;
    }
    if span < SMALL_BITMAP_BITS.max(BITMAP_BITS_PER_KEY * count) {
        // Only a CASE fixes the order of the two, and only the bare range can use an index.
        let test = bit_test(
            &format!("{term} - '{low}'::int8"),
            span + 1,
            keys.iter().map(|key| key.abs_diff(low)),
        );
        return format!("{within} AND CASE WHEN {within} THEN {test} END");
    }
    // Remainders by primes scatter keys of any stride.
    let primes = (count * BLOOM_BITS_PER_KEY / 2..)
        .filter(|number| (2..=number.isqrt()).all(|factor| number % factor != 0));
    let tests = primes.take(2).map(|prime| {
        bit_test(
            &format!("abs({term} % {prime})"),
            prime,
            keys.iter().map(|key| key.unsigned_abs() % prime),
        )
    });
    [within]
        .into_iter()
        .chain(tests)
        .collect::<Vec<_>>()
        .join(" AND ")
}

fn hash_test(term: &str, keys: &BTreeSet<String>) -> String {
    let bits = keys.len() as u64 * BLOOM_BITS_PER_KEY;
    let hash = |key: &String| {
        digest(&SHA256, key.as_bytes()).as_ref()[..7]
            .iter()
            .fold(0, |hash, byte| hash << 8 | u64::from(*byte))
    };
    let position = format!(
        "('x' || encode(sha256(convert_to({term}::text, 'UTF8')), 'hex'))::bit(56)::int8 % {bits}"
    );
    bit_test(&position, bits, keys.iter().map(|key| hash(key) % bits))
}
