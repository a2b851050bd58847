//! Adds the guests' reports up into the totals that `--json` writes.

use serde_json::{Map, Value};

use crate::Outcome;

const COUNTS: &[&str] = &[
    "disk_write_bytes",
    "disk_writes",
    "disk_flushes",
    "log_write_bytes",
    "commits",
    "pages_protected",
    "pages_copied",
    "cow_faults",
    "wild_writes",
    "replayed_blocks",
];
/// Guests run side by side, so of these the longest counts.
const TIMES: &[&str] = &["run_seconds", "recovery_seconds"];

impl Outcome {
    /// The totals for the run, with each guest's own report under `guests`.
    pub fn totals(&self) -> Value {
        totals(&self.reports)
    }
}

fn totals(reports: &[Value]) -> Value {
    let mut totals = Map::new();
    for &key in COUNTS {
        let sum: u64 = reports.iter().filter_map(|report| report[key].as_u64()).sum();
        totals.insert(key.into(), sum.into());
    }
    for &key in TIMES {
        let times = reports.iter().filter_map(|report| report[key].as_f64());
        totals.insert(key.into(), times.fold(0.0, f64::max).into());
    }
    let mut reports = reports.to_vec();
    reports.sort_by_key(|report| report["name"].as_str().map(|name| (name.len(), name.to_owned())));
    totals.insert("guests".into(), reports.into());
    totals.into()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    #[test]
    fn counts_add_up_and_times_overlap() {
        let totals = super::totals(&[
            json!({"name": "guest10", "commits": 2, "run_seconds": 1.5}),
            json!({"name": "guest9", "commits": 3, "run_seconds": 1.0}),
        ]);
        assert_eq!(totals["commits"], 5);
        assert_eq!(totals["run_seconds"], 1.5);
        assert_eq!(totals["guests"][0]["name"], "guest9");
    }
}
