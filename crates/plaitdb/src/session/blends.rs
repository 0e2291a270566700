//! `plait.blends`.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::catalog::TableProvider;
use datafusion::common::{Result, ScalarValue};
use plaitdb_tables::{BlendCounts, Session};

use super::system::{NUMBER, TEXT, listing, number, text};

pub(super) async fn blends(session: &Session) -> Result<Arc<dyn TableProvider>> {
    let (catalog, counts, mut rows) = (
        session.catalog(),
        session.tables().blend_counts().await?,
        Vec::new(),
    );
    for blend in catalog.blends() {
        let (Some(root), Some(definition)) = (
            catalog.table_by_id(blend.root()),
            blend.definition(&catalog),
        ) else {
            continue;
        };
        // One that has not committed has no counts, and on a cluster each worker has its own.
        let sum = |part: fn(&BlendCounts) -> u64| {
            counts
                .iter()
                .filter(|(id, _)| *id == blend.id())
                .map(|(_, counts)| part(counts))
                .reduce(u64::saturating_add)
        };
        let shown = |part| sum(part).map_or(ScalarValue::Int64(None), number);
        let per_row = sum(|counts| counts.copies)
            .zip(sum(|counts| counts.table_rows))
            .map(|(copies, rows)| (copies as f64 / rows.max(1) as f64 * 100.0).round() / 100.0);
        rows.push([
            text(&blend.name().schema),
            text(&blend.name().name),
            text(&root.name().name),
            shown(|counts| counts.bytes),
            shown(|counts| counts.groups),
            shown(|counts| counts.copies),
            ScalarValue::Float64(per_row),
            shown(|counts| counts.suppressed_groups),
            shown(|counts| counts.suppressed_keys),
            shown(|counts| counts.hits),
            text(&definition),
        ]);
    }
    let columns = [
        ("blend_schema", TEXT),
        ("blend_name", TEXT),
        ("root_table", TEXT),
        ("bytes", NUMBER),
        ("total_groups", NUMBER),
        ("copies", NUMBER),
        ("copies_per_row", DataType::Float64),
        ("suppressed_groups", NUMBER),
        ("suppressed_keys", NUMBER),
        ("hits", NUMBER),
        ("definition", TEXT),
    ];
    listing(columns, rows)
}
