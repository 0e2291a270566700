//! Checks results against the official answers or, at other scales, against each other.

pub type Rows = Vec<Vec<String>>;

/// The official answers have two decimals.
pub const HALF_A_CENT: f64 = 0.00501;

/// `tpchgen`'s copy of answer 11 cuts the keys to four digits, so the engines check each other there.
pub fn official(number: usize, scale: f64) -> Option<Rows> {
    let text = tpchgen::q_and_a::answers_sf1::answer(number as i32)
        .filter(|_| scale == 1.0 && number != 11)?;
    let lines = text.lines().filter(|line| !line.trim().is_empty()).skip(1);
    Some(
        lines
            .map(|line| line.split('|').map(str::to_owned).collect())
            .collect(),
    )
}

/// Rows that tie may come in any order, so both sides are sorted first.
pub fn compare(found: &Rows, expected: &Rows, tolerance: f64) -> Result<(), String> {
    if found.len() != expected.len() {
        return Err(format!("{} rows, expected {}", found.len(), expected.len()));
    }
    for (found, expected) in sorted(found).into_iter().zip(sorted(expected)) {
        if found.len() != expected.len()
            || !found
                .iter()
                .zip(&expected)
                .all(|(one, other)| agree(one, other, tolerance))
        {
            return Err(format!("{found:?}, expected {expected:?}"));
        }
    }
    Ok(())
}

fn sorted(rows: &Rows) -> Vec<Vec<&str>> {
    let mut rows: Vec<Vec<&str>> = rows
        .iter()
        .map(|row| row.iter().map(|value| value.trim()).collect())
        .collect();
    let is_exact = |value: &&str| !value.contains('.') || value.parse::<f64>().is_err();
    rows.sort_by_cached_key(|row| row.iter().copied().filter(is_exact).collect::<Vec<_>>());
    rows
}

/// The specification allows sums to be slightly off.
fn agree(one: &str, other: &str, tolerance: f64) -> bool {
    match (one.parse::<f64>(), other.parse::<f64>()) {
        (Ok(one), Ok(number)) if other.contains('.') => {
            (one - number).abs() <= tolerance.max(number.abs() * 2e-7)
        }
        _ => one == other,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_changed_value_or_lost_row_is_noticed() {
        let expected = official(1, 1.0).unwrap();
        let mut found = expected.clone();
        found.reverse();
        assert_eq!(compare(&found, &expected, HALF_A_CENT), Ok(()));
        found[0][6] = "25.53".to_owned();
        assert!(compare(&found, &expected, HALF_A_CENT).is_err());
        assert!(compare(&expected[1..].to_vec(), &expected, HALF_A_CENT).is_err());
    }
}
