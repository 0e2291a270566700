//! The short path. Planning a query costs as much as hundreds of reads by key, so a statement that
//! reaches few rows through an index or a blend is compiled once, and then runs with no planning at all.
//!
//! It is compiled from the same analyzed plan as the long path runs, with the same expressions.
//! Whenever it cannot be sure of the same answer it steps back, having changed nothing.

mod blended;
mod choose;
mod compile;
mod flat;
mod inputs;
mod join;
mod lex;
mod maps;
mod read;
mod run;
mod store;

use plaitdb_functions::Zone;
use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use datafusion::common::ScalarValue;
use parking_lot::Mutex;
use plaitdb_tables::{Catalog, SearchPath, Settings};

use compile::Program;
use inputs::Class;
pub(crate) use inputs::stored_value;

use crate::Result;
use crate::sql::Template;

/// Past this many, a connection forgets the shapes of its statements and starts again.
const MOST_SHAPES: usize = 512;
const MOST_VARIANTS: usize = 16;

/// A statement with parameters, and what has been compiled of it.
pub(crate) struct Shape {
    pub template: Template,
    variants: Mutex<Vec<Arc<Variant>>>,
}

/// A shape as compiled for one catalog, and for parameters of certain classes.
struct Variant {
    catalog: Arc<Catalog>,
    epoch: u64,
    search_path: SearchPath,
    time_zone: Zone,
    may_use_blends: bool,
    /// `None` where any value will do.
    classes: Vec<Option<Class>>,
    /// `None` if the statement has no short path.
    program: Option<Program>,
}

impl Shape {
    pub(crate) fn new(template: Template) -> Self {
        Self {
            template,
            variants: Mutex::default(),
        }
    }

    fn variant_for(
        &self,
        values: &[ScalarValue],
        epoch: u64,
        settings: &Settings,
    ) -> Option<Arc<Variant>> {
        let suits = |variant: &&Arc<Variant>| {
            variant.epoch == epoch
                && variant.search_path == settings.search_path
                && variant.time_zone == settings.time_zone
                && variant.may_use_blends == settings.blends
                && variant
                    .classes
                    .iter()
                    .zip(values)
                    .all(|(class, value)| class.as_ref().is_none_or(|class| class.has(value)))
        };
        self.variants.lock().iter().find(suits).cloned()
    }

    fn add(&self, variant: Arc<Variant>) {
        let mut variants = self.variants.lock();
        variants.retain(|old| {
            old.epoch == variant.epoch && Arc::ptr_eq(&old.catalog, &variant.catalog)
        });
        variants.truncate(MOST_VARIANTS - 1);
        variants.insert(0, variant);
    }
}

/// The shapes of the statements that a connection has been given as text.
#[derive(Default)]
pub(crate) struct Shapes {
    known: Mutex<HashMap<String, Known>>,
    /// Moves on when the session may have come to plan differently.
    epoch: AtomicU64,
    /// The one that was last compiled for.
    catalog: Mutex<Weak<Catalog>>,
}

#[derive(Clone)]
enum Known {
    SeenOnce,
    Unparsable,
    Parsed(Arc<Shape>),
}

impl Shapes {
    /// The shape of `text`, and the literals that were taken out of it.
    pub(crate) fn find(
        &self,
        text: &str,
        parse: impl FnOnce(&str) -> Result<Template>,
    ) -> Option<(Arc<Shape>, Vec<ScalarValue>)> {
        let lex::Lexed {
            shape,
            values,
            keeps_literals,
        } = lex::take_literals(text)?;
        let mut known = self.known.lock();
        let next = match known.get(&shape) {
            Some(Known::Parsed(shape)) => return Some((shape.clone(), values)),
            Some(Known::Unparsable) => return None,
            // The literals that stay in a shape may never come again.
            None if keeps_literals => Known::SeenOnce,
            _ => parse(&shape).map_or(Known::Unparsable, |template| {
                Known::Parsed(Arc::new(Shape::new(template)))
            }),
        };
        if known.len() == MOST_SHAPES {
            known.clear();
        }
        known.insert(shape, next.clone());
        match next {
            Known::Parsed(shape) => Some((shape, values)),
            _ => None,
        }
    }

    /// Otherwise each shape that is not run again would keep its own old catalog in memory.
    fn keep_only_for(&self, catalog: &Arc<Catalog>) {
        let previous = std::mem::replace(&mut *self.catalog.lock(), Arc::downgrade(catalog));
        if std::ptr::eq(previous.as_ptr(), Arc::as_ptr(catalog)) {
            return;
        }
        for known in self.known.lock().values() {
            if let Known::Parsed(shape) = known {
                shape
                    .variants
                    .lock()
                    .retain(|variant| Arc::ptr_eq(&variant.catalog, catalog));
            }
        }
    }

    pub(crate) fn forget_programs(&self) {
        self.epoch.fetch_add(1, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use crate::Database;
    use crate::sql::parse_one;

    #[tokio::test]
    async fn shapes_let_go_of_old_catalogs() {
        let connection = Database::open_in_memory().unwrap().connect();
        let read = |table: &str| format!("SELECT id FROM {table} WHERE id = 1");
        for table in ["a", "b"] {
            let create = format!("CREATE TABLE {table} (id integer PRIMARY KEY)");
            connection.execute(&create).await.unwrap();
            connection.execute(&read(table)).await.unwrap();
        }
        let shapes = ["a", "b"].map(|table| {
            connection
                .client
                .shapes
                .find(&read(table), parse_one)
                .unwrap()
                .0
        });
        assert_eq!(shapes.map(|shape| shape.variants.lock().len()), [0, 1]);
    }
}
