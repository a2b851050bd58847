//! What rounds have done, by name.

use std::collections::BTreeMap;
use std::fmt;

use holdfast_tests::Run;
use holdfast_workload::ground::Ground;
use holdfast_workload::menu;

/// Starts the name of each count that a full campaign must not leave at 0.
const KIND: &str = "operation: ";

#[derive(Clone, Debug, Default)]
pub struct Counts(BTreeMap<String, u64>);

impl Counts {
    pub fn add(&mut self, name: impl Into<String>, count: u64) {
        *self.0.entry(name.into()).or_default() += count;
    }

    #[must_use]
    pub fn with(mut self, name: impl Into<String>, count: u64) -> Self {
        self.add(name, count);
        self
    }

    /// Adds some of the counts that `--json` writes.
    #[must_use]
    pub fn with_totals(self, run: &Run, names: &[&str]) -> Self {
        names.iter().fold(self, |counts, &name| counts.with(name, run.total(name)))
    }

    /// Counts a kind of operation. A count of 0 says that other rounds are to try it.
    #[must_use]
    pub fn with_kind(self, kind: &str, count: u64) -> Self {
        self.with(format!("{KIND}{kind}"), count)
    }

    /// Counts every kind of operation that a guest's churn has, as often as it is in `done`.
    #[must_use]
    pub fn with_kinds(self, done: &BTreeMap<&str, u64>) -> Self {
        let count = |kind| done.get(kind).copied().unwrap_or(0);
        let kinds = menu::names(Ground::USUAL.and(Ground::WELL));
        kinds.fold(self, |counts, kind| counts.with_kind(kind, count(kind)))
    }

    /// The kinds of operation that were to be tried, and were not.
    pub fn untried(&self) -> Vec<&str> {
        let zeros = self.0.iter().filter(|(_, count)| **count == 0);
        zeros.filter_map(|(name, _)| name.strip_prefix(KIND)).collect()
    }

    pub fn get(&self, name: &str) -> u64 {
        self.0.get(name).copied().unwrap_or(0)
    }

    #[must_use]
    pub fn merge(self, other: Self) -> Self {
        other.0.into_iter().fold(self, |sum, (name, count)| sum.with(name, count))
    }
}

impl std::iter::Sum for Counts {
    fn sum<I: Iterator<Item = Self>>(rounds: I) -> Self {
        rounds.fold(Self::default(), Self::merge)
    }
}

impl fmt::Display for Counts {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        self.0.iter().try_for_each(|(name, count)| writeln!(out, "{count:>12}  {name}"))
    }
}
