//! PostgreSQL's functions that DataFusion lacks, or has with another meaning.
//!
//! Each is a list of overloads that work on one row. Where none fits the arguments, DataFusion's
//! own function of that name takes the call.

mod arrays;
mod bytes;
mod date_parts;
mod function;
mod hash;
mod integers;
mod items;
mod json;
mod math;
mod number_patterns;
mod overload;
mod regex;
mod row;
mod strings;
mod time;
mod value;

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};

use datafusion::arrow::datatypes::DataType;
use datafusion::execution::SessionStateDefaults;
use datafusion::logical_expr::{Expr, ScalarUDF};
use function::LibraryFunction;
pub(crate) use function::built_in_for;
pub use function::parameter_type;
pub use strings::quote_identifier;

/// DataFusion's functions that bring all their arguments to one type.
pub(crate) const UNIFYING_FUNCTIONS: [&str; 6] = [
    "coalesce",
    "greatest",
    "least",
    "make_array",
    "nullif",
    "nvl",
];

pub(crate) const CONCATENATING_FUNCTIONS: [&str; 2] = ["concat", "concat_ws"];

static BUILT_IN: LazyLock<Vec<Arc<ScalarUDF>>> =
    LazyLock::new(SessionStateDefaults::default_scalar_functions);

fn names_of(function: &ScalarUDF) -> impl Iterator<Item = &str> {
    function
        .aliases()
        .iter()
        .map(String::as_str)
        .chain([function.name()])
}

static FUNCTIONS: LazyLock<BTreeMap<&'static str, Arc<ScalarUDF>>> = LazyLock::new(|| {
    let mut overloads: BTreeMap<_, Vec<_>> =
        ["array_append", "array_prepend", "coalesce", "nullif"]
            .into_iter()
            .chain(CONCATENATING_FUNCTIONS)
            .map(|name| (name, Vec::new()))
            .collect();
    for overload in [
        arrays::all(),
        bytes::all(),
        hash::all(),
        integers::all(),
        items::all(),
        json::all(),
        math::all(),
        regex::all(),
        strings::all(),
        time::all(),
    ]
    .concat()
    {
        overload
            .names
            .split(' ')
            .for_each(|name| overloads.entry(name).or_default().push(overload));
    }
    // A session is rebuilt in no fixed order, so a built-in left under an alias could take its name back.
    for function in BUILT_IN.iter() {
        if names_of(function).any(|name| overloads.contains_key(name)) {
            names_of(function).for_each(|name| {
                overloads.entry(name).or_default();
            });
        }
    }
    let function = |(name, overloads): (&'static str, _)| {
        let own = BUILT_IN
            .iter()
            .find(|function| names_of(function).any(|own| own == name));
        (
            name,
            Arc::new(LibraryFunction::new(name, overloads, own.cloned()).into()),
        )
    };
    overloads.into_iter().map(function).collect()
});

pub(crate) fn functions() -> impl Iterator<Item = Arc<ScalarUDF>> {
    FUNCTIONS.values().cloned()
}

/// Whether it is DataFusion's own, which the analyzer may have put in the place of the library's.
pub fn is_built_in(function: &ScalarUDF) -> bool {
    built_in_named(function.name()).is_some_and(|own| **own == *function)
}

pub fn built_in_named(name: &str) -> Option<&'static Arc<ScalarUDF>> {
    BUILT_IN.iter().find(|function| function.name() == name)
}

pub(crate) fn call(name: &str, arguments: Vec<Expr>) -> Expr {
    FUNCTIONS[name].call(arguments)
}

/// Whether an overload takes arguments of these types.
pub(crate) fn takes(name: &str, types: &[DataType]) -> bool {
    FUNCTIONS[name]
        .inner()
        .downcast_ref::<LibraryFunction>()
        .is_some_and(|function| function.resolve(types).is_some())
}
