//! What a join computes. The left side is built, and the right side probes.

use std::sync::Arc;

use crate::spread::Strategy;
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::{JoinType, Result};
use datafusion::physical_plan::joins::utils::{ColumnIndex, JoinFilter, build_join_schema};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct JoinKey {
    pub(crate) build: usize,
    pub(crate) probe: usize,
    pub(crate) nulls_match: bool,
    /// The number under which its Bloom filter is wanted.
    pub(crate) filter: Option<u32>,
}

#[derive(Clone, Debug)]
pub(crate) struct JoinSpec {
    pub(crate) kind: JoinType,
    /// With none, every pair of rows is tried.
    pub(crate) keys: Vec<JoinKey>,
    pub(crate) filter: Option<JoinFilter>,
    pub(crate) columns: Vec<ColumnIndex>,
    pub(crate) schema: SchemaRef,
    pub(crate) estimated_rows: f64,
    /// How its rows meet in a cluster.
    pub(crate) strategy: Option<Strategy>,
    /// Whether its filters are worth sending to other stages.
    pub(crate) ships_keys: bool,
}

impl JoinSpec {
    /// A join on nothing that gives `columns`.
    pub(crate) fn new(
        kind: JoinType,
        [build, probe]: [&Schema; 2],
        columns: Vec<ColumnIndex>,
        estimated_rows: f64,
    ) -> Result<Self> {
        let (whole, all) = build_join_schema(build, probe, &kind);
        let positions = columns
            .iter()
            .map(|wanted| all.iter().position(|column| column == wanted));
        let positions: Vec<_> = positions
            .map(|position| position.unwrap_or(usize::MAX))
            .collect();
        Ok(Self {
            kind,
            keys: Vec::new(),
            filter: None,
            columns,
            schema: Arc::new(whole.project(&positions)?),
            estimated_rows,
            strategy: None,
            ships_keys: false,
        })
    }

    pub(crate) fn build_keys(&self) -> Vec<usize> {
        self.keys.iter().map(|key| key.build).collect()
    }

    pub(crate) fn probe_keys(&self) -> Vec<usize> {
        self.keys.iter().map(|key| key.probe).collect()
    }

    /// Whether its rows pair both sides, and do not just depend on there being a match.
    pub(crate) fn gives_pairs(&self) -> bool {
        use JoinType::*;
        matches!(self.kind, Inner | Left | Right | Full)
    }

    pub(crate) fn keeps_unmatched_probe_rows(&self) -> bool {
        use JoinType::*;
        matches!(self.kind, Right | Full | RightAnti | RightMark)
    }

    pub(super) fn tracks_probe_rows(&self) -> bool {
        self.keeps_unmatched_probe_rows() || self.kind == JoinType::RightSemi
    }

    pub(super) fn tracks_build_rows(&self) -> bool {
        use JoinType::*;
        matches!(self.kind, Left | Full | LeftSemi | LeftAnti | LeftMark)
    }
}
