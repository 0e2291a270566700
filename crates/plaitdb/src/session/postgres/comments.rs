//! Comments, in `pg_description` and by their objects' numbers.

use plaitdb_tables::{Relation, RelationName, Securable};

use super::objects::{Object, Objects};
use super::rows::{Row, Source, row};
use super::tables::TABLE_OIDS;

impl Objects {
    /// On the object itself, or on its column of that number.
    pub(super) fn comment(&self, oid: i64, column: usize) -> Option<&String> {
        let comments = self.catalog.comments();
        match (self.get(oid)?, column.checked_sub(1)) {
            (Object::Schema(name), None) => comments.get(&Securable::Schema(name.clone())),
            (Object::Relation(name), None) => match self.index(name) {
                Some((_, index)) => index.comment.as_ref(),
                None => comments.get(&Securable::Relation(name.clone())),
            },
            (Object::Relation(name), Some(position)) => self
                .catalog
                .relation(name)?
                .columns()
                .get(position)?
                .comment
                .as_ref(),
            _ => None,
        }
    }
}

impl Source<'_> {
    pub(super) fn descriptions(&self) -> Vec<Row> {
        let (objects, mut rows) = (&self.objects, Vec::new());
        let mut add = |class: &str, oid: i64, column: usize| {
            let class = TABLE_OIDS
                .iter()
                .find(|(name, _)| *name == class)
                .map_or(0, |(_, oid)| *oid);
            rows.extend(objects.comment(oid, column).map(
                |text| row![objoid: oid, classoid: class, objsubid: column, description: text],
            ));
        };
        objects
            .catalog
            .schemas()
            .for_each(|name| add("pg_namespace", objects.schema_oid(name), 0));
        let oid_of = |name: &RelationName| objects.relation_oid(name);
        for relation in objects.catalog.relations() {
            let class = if matches!(relation, Relation::Enum(_)) {
                "pg_type"
            } else {
                "pg_class"
            };
            (0..=relation.columns().len())
                .for_each(|column| add(class, oid_of(relation.name()), column));
            if let Relation::Table(table) = relation {
                table
                    .indexes()
                    .iter()
                    .for_each(|index| add(class, oid_of(&table.name().sibling(&index.name)), 0));
            }
        }
        rows
    }
}
