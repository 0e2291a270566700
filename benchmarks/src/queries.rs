//! The 22 queries: the specification's templates, filled with its validation parameters.

use crate::race::Query;
use crate::{Result, answers};

/// The parameters of each query, and the number of rows that it asks for.
const PARAMETERS: [(&str, Option<u32>); 22] = [
    ("90", None),
    ("15,BRASS,EUROPE", Some(100)),
    ("BUILDING,1995-03-15", Some(10)),
    ("1993-07-01", None),
    ("ASIA,1994-01-01", None),
    ("1994-01-01,0.06,24", None),
    ("FRANCE,GERMANY", None),
    ("BRAZIL,AMERICA,ECONOMY ANODIZED STEEL", None),
    ("green", None),
    ("1993-10-01", Some(20)),
    ("GERMANY,{fraction}", None),
    ("MAIL,SHIP,1994-01-01", None),
    ("special,requests", None),
    ("1995-09-01", None),
    ("1996-01-01", None),
    ("Brand#45,MEDIUM POLISHED,49,14,23,45,19,3,36,9", None),
    ("Brand#23,MED BOX", None),
    ("300", Some(100)),
    ("Brand#12,Brand#23,Brand#34,1,10,20", None),
    ("forest,1994-01-01,CANADA", None),
    ("SAUDI ARABIA", Some(100)),
    ("13,31,23,29,30,18,17", None),
];

pub fn all(scale: f64) -> Result<Vec<Query>> {
    let query = |number| {
        Ok(Query {
            sql: text(number, scale)?,
            answer: answers::official(number, scale),
            tolerance: answers::HALF_A_CENT,
        })
    };
    (1..=PARAMETERS.len()).map(query).collect()
}

fn text(number: usize, scale: f64) -> Result<String> {
    let template = tpchgen::q_and_a::queries::query(number as i32).ok_or("no such query")?;
    let (parameters, limit) = PARAMETERS[number - 1];
    let parameters = parameters.replace("{fraction}", &format!("{:.10}", 0.0001 / scale));
    let mut sql = template.replace(" day (3)", " day").replace(":s", "");
    // From the last, or `:1` would spoil `:10`.
    for (index, value) in parameters
        .split(',')
        .enumerate()
        .collect::<Vec<_>>()
        .into_iter()
        .rev()
    {
        sql = sql.replace(&format!(":{}", index + 1), value);
    }
    let statements: Vec<&str> = sql.split(';').map(str::trim).collect();
    // The specification allows a WITH clause in place of a view.
    let sql = match statements[0]
        .strip_prefix("create view")
        .and_then(|view| view.split_once(" as"))
    {
        Some((name, body)) => format!("with {name} as ({body}) {}", statements[1]),
        None => statements[0].to_owned(),
    };
    Ok(limit.map_or(sql.clone(), |rows| format!("{sql} limit {rows}")))
}
