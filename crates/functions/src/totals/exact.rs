//! What an exact total is summed in, and how sums and counts become its result.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, Decimal256Array};
use datafusion::arrow::datatypes::{
    DECIMAL128_MAX_PRECISION, DECIMAL256_MAX_PRECISION, DataType, Decimal128Type, Decimal256Type,
    Int32Type, Int64Type, i256,
};
use datafusion::common::ScalarValue;

use crate::arithmetic::{
    Digits, decimal_type, divide_rounding, narrow_to, overflow, power_of_ten, wide_at,
};
use crate::cast::checked_cast;
use crate::sql_type::QUOTIENT_SCALE;
use crate::{Error, SqlState};

/// The digits by which a sum may outgrow its terms: room for ten billion of the largest.
const HEADROOM_DIGITS: i16 = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Kind {
    Sum,
    SumAsDataFusionTypesIt,
    Average,
}

impl Kind {
    pub(super) fn postgres_result_type(self, input: &DataType) -> Option<DataType> {
        let Digits { whole, scale } = Digits::of(input)?;
        match self {
            Self::SumAsDataFusionTypesIt => None,
            Self::Sum if *input == DataType::Int32 => Some(DataType::Int64),
            Self::Sum => {
                let whole =
                    (whole + HEADROOM_DIGITS).max(i16::from(DECIMAL128_MAX_PRECISION) - scale);
                let wide = matches!(input, DataType::Decimal256(..));
                Some(decimal_type(Digits { whole, scale }, wide))
            }
            Self::Average => Some(
                Digits {
                    whole,
                    scale: scale.max(QUOTIENT_SCALE.into()),
                }
                .exact_type(),
            ),
        }
    }
}

/// A quick test that passes all sums but those near the greatest that 38 digits hold.
fn fit_digits(sums: &ArrayRef) -> bool {
    let sums = sums.as_primitive::<Decimal128Type>().values().iter();
    sums.fold(0, |bits, sum| bits | (sum ^ (sum >> 127))) >> 125 == 0
}

/// One exact total in a plan.
#[derive(Clone, Debug)]
pub(super) struct Exact {
    kind: Kind,
    scale: i8,
    result: DataType,
}

impl Exact {
    pub(super) fn new(kind: Kind, input: &DataType, result: &DataType) -> Option<Self> {
        let scale = Digits::of(input)?.scale as i8;
        Some(Self {
            kind,
            scale,
            result: result.clone(),
        })
    }

    pub(super) fn counts(&self) -> bool {
        self.kind == Kind::Average
    }

    pub(super) fn is_wide(&self) -> bool {
        matches!(self.result, DataType::Decimal256(..))
    }

    pub(super) fn sum_type(&self) -> DataType {
        match self.is_wide() {
            true => DataType::Decimal256(DECIMAL256_MAX_PRECISION, self.scale),
            false => DataType::Decimal128(DECIMAL128_MAX_PRECISION, self.scale),
        }
    }

    /// The terms as an array of [`Self::sum_type`].
    pub(super) fn terms(&self, input: &ArrayRef) -> Result<ArrayRef, Error> {
        let terms = match input.data_type() {
            _ if self.is_wide() => return checked_cast(input, &self.sum_type()),
            DataType::Int32 => input.as_primitive::<Int32Type>().unary(i128::from),
            DataType::Int64 => input.as_primitive::<Int64Type>().unary(i128::from),
            DataType::Decimal128(_, scale) if *scale == self.scale => {
                input.as_primitive::<Decimal128Type>().clone()
            }
            _ => return checked_cast(input, &self.sum_type()),
        };
        Ok(Arc::new(terms.with_data_type(self.sum_type())))
    }

    /// The result of a sum, if it plainly fits.
    pub(super) fn small_sum(&self, sum: i256) -> Option<ScalarValue> {
        let sum = i64::try_from(sum.to_i128()?)
            .ok()
            .filter(|_| !self.counts())?;
        match self.result {
            DataType::Int64 => Some(sum.into()),
            DataType::Decimal128(digits @ 19.., scale) if scale == self.scale => {
                Some(ScalarValue::Decimal128(Some(sum.into()), digits, scale))
            }
            _ => None,
        }
    }

    /// Turns `sums`, of [`Self::sum_type`], into results. Only an average reads `counts`.
    pub(super) fn finish(&self, sums: ArrayRef, counts: &[u64]) -> Result<ArrayRef, Error> {
        if self.result.is_integer() {
            return checked_cast(&sums, &self.result)
                .map_err(|_| SqlState::NUMERIC_VALUE_OUT_OF_RANGE.error("bigint out of range"));
        }
        if !self.counts() {
            // A sum can pass its type's digits without passing its bits.
            let valid = match self.sum_type() {
                DataType::Decimal128(..) if fit_digits(&sums) => Ok(()),
                DataType::Decimal128(digits, _) => sums
                    .as_primitive::<Decimal128Type>()
                    .validate_decimal_precision(digits),
                _ => (sums.as_primitive::<Decimal256Type>())
                    .validate_decimal_precision(DECIMAL256_MAX_PRECISION),
            };
            valid.map_err(|_| overflow())?;
            return checked_cast(&sums, &self.result).map_err(|_| overflow());
        }
        let result_scale = Digits::of(&self.result).map_or(0, |digits| digits.scale);
        let factor = power_of_ten(result_scale - i16::from(self.scale))?;
        let mut averages = vec![i256::ZERO; sums.len()];
        for row in (0..sums.len()).filter(|row| sums.is_valid(*row)) {
            averages[row] = wide_at(&sums, row)
                .checked_mul(factor)
                .and_then(|sum| divide_rounding(sum, i256::from_i128(counts[row].into())))
                .ok_or_else(overflow)?;
        }
        narrow_to(
            Decimal256Array::new(averages.into(), sums.nulls().cloned()),
            &self.result,
        )
    }

    /// An array of [`Self::sum_type`].
    pub(super) fn sums_array(&self, sums: Decimal256Array) -> Result<ArrayRef, Error> {
        narrow_to(sums, &self.sum_type())
    }
}
