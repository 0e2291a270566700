//! The results, as Markdown tables.

use std::fmt;

use crate::race::Times;

/// A bound on Plait's figure divided by its peer's.
#[derive(Clone, Copy)]
pub enum Target {
    AtMost(f64),
    AtLeast(f64),
    None,
}

impl Target {
    pub fn verdict(self, ratio: f64) -> String {
        match self {
            Self::AtMost(bound) if ratio <= bound => format!("at most {bound}: met"),
            Self::AtMost(bound) => format!("at most {bound}: **missed**"),
            Self::AtLeast(bound) if ratio >= bound => format!("at least {bound}: met"),
            Self::AtLeast(bound) => format!("at least {bound}: **missed**"),
            Self::None => "none".to_owned(),
        }
    }
}

#[derive(Default)]
pub struct Report {
    rows: Vec<String>,
}

impl Report {
    pub fn seconds(&mut self, work: &str, ours: f64, peer: &str, theirs: f64, target: Target) {
        let show = |seconds: f64| match seconds {
            ..0.0005 => format!("{:.2} µs", seconds * 1e6),
            ..0.1 => format!("{:.2} ms", seconds * 1000.0),
            _ => format!("{seconds:.2} s"),
        };
        self.add(
            work,
            [show(ours), show(theirs)],
            peer,
            ours / theirs,
            target,
        );
    }

    pub fn rate(&mut self, work: &str, ours: f64, peer: &str, theirs: f64, target: Target) {
        self.add(
            work,
            [ours, theirs].map(|rate| format!("{rate:.0}/s")),
            peer,
            ours / theirs,
            target,
        );
    }

    pub fn bytes(&mut self, work: &str, ours: u64, peer: &str, theirs: u64, target: Target) {
        let shown = [ours, theirs].map(|bytes| format!("{:.0} MB", bytes as f64 / 1e6));
        self.add(work, shown, peer, ours as f64 / theirs as f64, target);
    }

    fn add(
        &mut self,
        work: &str,
        [ours, theirs]: [String; 2],
        peer: &str,
        ratio: f64,
        target: Target,
    ) {
        let verdict = target.verdict(ratio);
        self.rows.push(format!(
            "| {work} | {ours} | {peer} | {theirs} | {ratio:.2} | {verdict} |"
        ));
    }
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            out,
            "| Work | Plait | Peer | Peer's figure | Ratio | Target |\n|---|--:|---|--:|--:|---|"
        )?;
        self.rows.iter().try_for_each(|row| writeln!(out, "{row}"))
    }
}

/// Milliseconds for each query and engine.
pub fn per_query(times: &Times) -> String {
    let mut lines = vec![
        format!("| Query (ms) | {} |", times.engines.join(" | ")),
        format!("|--:|{}", "--:|".repeat(times.engines.len())),
    ];
    for query in 0..times.seconds[0].len() {
        let cells: Vec<_> = times
            .seconds
            .iter()
            .map(|seconds| format!("{:.0}", seconds[query] * 1000.0))
            .collect();
        lines.push(format!("| {} | {} |", query + 1, cells.join(" | ")));
    }
    lines.join("\n")
}
