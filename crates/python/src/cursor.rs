//! DB-API's cursor.

use plaitdb::SqlState;
use plaitdb::internal::{SqlType, columns_of};
use pyo3::prelude::*;
use pyo3::types::{PyList, PyTuple};

use crate::arrow_stream::Rows;
use crate::connection::Connection;
use crate::errors::{Fallible, guarded, refuse};
use crate::results::Answer;
use crate::to_python;

pub(crate) type Description = (
    String,
    &'static str,
    Option<u32>,
    Option<u32>,
    Option<u8>,
    Option<i8>,
    Option<bool>,
);

/// Runs statements in its connection, and gives the rows of the last one.
#[pyclass(module = "plaitdb", weakref)]
pub(crate) struct Cursor {
    /// The connection that it belongs to.
    #[pyo3(get)]
    connection: Py<Connection>,
    /// How many rows `fetchmany` gives by default.
    #[pyo3(get, set)]
    arraysize: usize,
    /// The rows that the last statement changed or found, or -1 if that is not known yet.
    #[pyo3(get)]
    rowcount: i64,
    answer: Answer,
    /// The next row of the first batch.
    position: usize,
    fetched: i64,
    is_closed: bool,
}

impl Cursor {
    pub(crate) fn new(connection: Py<Connection>, answer: Answer) -> Self {
        let mut cursor = Self {
            connection,
            arraysize: 1,
            rowcount: -1,
            answer: Answer::default(),
            position: 0,
            fetched: 0,
            is_closed: false,
        };
        cursor.show(answer);
        cursor
    }

    pub(crate) fn counting(self, count: u64) -> Self {
        Self {
            rowcount: count as i64,
            ..self
        }
    }

    fn show(&mut self, answer: Answer) {
        self.rowcount = answer
            .completion
            .and_then(|completion| completion.rows())
            .map_or(-1, |rows| rows as i64);
        (self.answer, self.position, self.fetched) = (answer, 0, 0);
    }

    fn check_open(&self) -> Fallible<()> {
        match self.is_closed {
            true => refuse(SqlState::CONNECTION_DOES_NOT_EXIST, "the cursor is closed"),
            false => self.connection.get().session().map(drop),
        }
    }

    fn check_rows(&self) -> Fallible<()> {
        self.check_open()?;
        match self.answer.columns {
            Some(_) => Ok(()),
            None => refuse(
                SqlState::INVALID_CURSOR_STATE,
                "there are no rows to fetch: the cursor's last statement was not a query",
            ),
        }
    }

    fn next_row<'py>(&mut self, py: Python<'py>) -> Fallible<Option<Bound<'py, PyTuple>>> {
        if self.answer.batches.is_empty() && self.answer.tail.is_some() {
            py.check_signals()?;
            py.detach(|| self.answer.extend(1))?;
        }
        let Some(batch) = self.answer.batches.front() else {
            self.rowcount = self.rowcount.max(self.fetched);
            return Ok(None);
        };
        let row = guarded(|| to_python::row(py, batch, self.position))?;
        (self.position, self.fetched) = (self.position + 1, self.fetched + 1);
        if self.position == batch.num_rows() {
            self.position = 0;
            self.answer.batches.pop_front();
        }
        Ok(Some(row))
    }

    fn next_rows<'py>(&mut self, py: Python<'py>, most: usize) -> Fallible<Bound<'py, PyList>> {
        self.check_rows()?;
        let rows = PyList::empty(py);
        while rows.len() < most
            && let Some(row) = self.next_row(py)?
        {
            rows.append(row)?;
            if self.position == 0 {
                py.check_signals()?;
            }
        }
        Ok(rows)
    }

    fn fetch_frame<'py>(
        &mut self,
        py: Python<'py>,
        conversion: &str,
    ) -> Fallible<Bound<'py, PyAny>> {
        self.check_rows()?;
        let empty = Answer {
            columns: self.answer.columns.clone(),
            ..Answer::default()
        };
        let mut rest = std::mem::replace(&mut self.answer, empty);
        if let Some(first) = rest.batches.front_mut() {
            *first = first.slice(self.position, first.num_rows() - self.position);
        }
        self.position = 0;
        Ok(py.import("plaitdb._frames")?.call_method1(
            conversion,
            (Rows::new(self.connection.clone_ref(py), rest),),
        )?)
    }
}

pub(crate) fn description(answer: &Answer) -> Option<Vec<Description>> {
    let (schema, declared) = answer.columns.as_ref()?;
    let described = columns_of(schema, declared).into_iter().map(|column| {
        let (length, precision, scale) = match column.sql_type {
            SqlType::Varchar(length) | SqlType::Char(length) => (Some(length), None, None),
            SqlType::Decimal { precision, scale } => (None, Some(precision), Some(scale)),
            _ => (None, None, None),
        };
        let type_code = column.sql_type.base_name();
        (column.name, type_code, length, None, precision, scale, None)
    });
    Some(described.collect())
}

#[pymethods]
impl Cursor {
    /// Runs a statement, and returns this cursor. See `Connection.execute`.
    #[pyo3(signature = (sql, parameters=None))]
    fn execute<'py>(
        mut this: PyRefMut<'py, Self>,
        sql: &str,
        parameters: Option<&Bound<'py, PyAny>>,
    ) -> Fallible<PyRefMut<'py, Self>> {
        this.check_open()?;
        this.show(Answer::default());
        let answer = this.connection.get().run(this.py(), sql, parameters)?;
        this.show(answer);
        Ok(this)
    }

    /// Runs a statement for each set of parameters. See `Connection.executemany`.
    fn executemany<'py>(
        mut this: PyRefMut<'py, Self>,
        sql: &str,
        parameters: &Bound<'py, PyAny>,
    ) -> Fallible<PyRefMut<'py, Self>> {
        this.check_open()?;
        this.show(Answer::default());
        this.rowcount = this.connection.get().run_for_each(sql, parameters)? as i64;
        Ok(this)
    }

    /// The next row, or None after the last.
    fn fetchone<'py>(&mut self, py: Python<'py>) -> Fallible<Option<Bound<'py, PyTuple>>> {
        self.check_rows()?;
        self.next_row(py)
    }

    /// Up to `size` more rows, or `arraysize`.
    #[pyo3(signature = (size=None))]
    fn fetchmany<'py>(
        &mut self,
        py: Python<'py>,
        size: Option<usize>,
    ) -> Fallible<Bound<'py, PyList>> {
        self.next_rows(py, size.unwrap_or(self.arraysize))
    }

    /// The rows that are left.
    fn fetchall<'py>(&mut self, py: Python<'py>) -> Fallible<Bound<'py, PyList>> {
        self.next_rows(py, usize::MAX)
    }

    /// The rows that are left, as a `pyarrow.Table`.
    #[pyo3(name = "to_arrow")]
    fn fetch_arrow<'py>(&mut self, py: Python<'py>) -> Fallible<Bound<'py, PyAny>> {
        self.fetch_frame(py, "to_arrow")
    }

    /// The rows that are left, as a `pandas.DataFrame`.
    #[pyo3(name = "to_pandas")]
    fn fetch_pandas<'py>(&mut self, py: Python<'py>) -> Fallible<Bound<'py, PyAny>> {
        self.fetch_frame(py, "to_pandas")
    }

    /// The rows that are left, as a `polars.DataFrame`.
    #[pyo3(name = "to_polars")]
    fn fetch_polars<'py>(&mut self, py: Python<'py>) -> Fallible<Bound<'py, PyAny>> {
        self.fetch_frame(py, "to_polars")
    }

    /// For each column: its name, type, length, None, precision, scale, None. None without rows.
    #[getter]
    fn description(&self) -> Option<Vec<Description>> {
        description(&self.answer)
    }

    /// Always None. Use RETURNING.
    #[getter]
    fn lastrowid(&self) {}

    /// Accepted for DB-API, which lets it do nothing.
    fn setinputsizes(&self, sizes: &Bound<'_, PyAny>) {
        let _ = sizes;
    }

    /// Accepted for DB-API, which lets it do nothing.
    #[pyo3(signature = (size, column=None))]
    fn setoutputsize(&self, size: usize, column: Option<usize>) {
        let _ = (size, column);
    }

    /// Stops the query whose rows are left. The cursor cannot be used again.
    fn close(&mut self) {
        (self.answer, self.is_closed) = (Answer::default(), true);
    }

    fn __iter__(this: PyRef<'_, Self>) -> PyRef<'_, Self> {
        this
    }

    fn __next__<'py>(&mut self, py: Python<'py>) -> Fallible<Option<Bound<'py, PyTuple>>> {
        self.fetchone(py)
    }

    fn __enter__(this: PyRef<'_, Self>) -> PyRef<'_, Self> {
        this
    }

    #[pyo3(signature = (*_exception))]
    fn __exit__(&mut self, _exception: &Bound<'_, PyTuple>) {
        self.close();
    }
}
