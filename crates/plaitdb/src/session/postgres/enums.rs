//! Enums in `pg_type` and `pg_enum`.

use plaitdb_tables::Securable;

use super::objects::Object;
use super::rows::{Row, Source, row};

impl Source<'_> {
    pub(super) fn enum_types(&self) -> Vec<Row> {
        let (objects, mut rows) = (&self.objects, Vec::new());
        for name in objects.catalog.enums().map(|definition| &definition.name) {
            let (oid, array) = (
                objects.relation_oid(name),
                objects.oid(Object::Array(name.clone())),
            );
            let owner = objects.owner_oid(Securable::Relation(name.clone()));
            let both = row![typnamespace: objects.schema_oid(&name.schema), typowner: owner, typcollation: 0];
            let own = row![oid: oid, typname: name.name, typlen: 4, typtype: 'e', typcategory: 'E', typarray: array, typinput: "enum_in"];
            let list = row![oid: array, typname: format!("_{}", name.name), typlen: -1, typcategory: 'A', typelem: oid, typinput: "array_in"];
            rows.extend([own, list].map(|row| [row, both.clone()].concat()));
        }
        rows
    }

    pub(super) fn labels(&self) -> Vec<Row> {
        let (objects, mut rows) = (&self.objects, Vec::new());
        for definition in objects.catalog.enums() {
            for (label, order) in definition.members.labels().iter().zip(1..) {
                let oid = objects.oid(Object::Label(definition.name.clone(), label.clone()));
                rows.push(row![oid: oid, enumtypid: objects.relation_oid(&definition.name), enumsortorder: order, enumlabel: label]);
            }
        }
        rows
    }
}
