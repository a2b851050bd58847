//! Samples, boiled down to medians and spreads: what `results.json` holds.

use std::collections::BTreeMap;

use holdfast_conductor::{Case, Sample};
use serde::{Deserialize, Serialize};

use crate::journal::JournalRow;
use crate::ssd::WearRow;
use crate::suite::Scope;
use crate::targets::Target;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Spread {
    pub median: f64,
    pub least: f64,
    pub most: f64,
}

impl Spread {
    /// `values` is not empty.
    pub fn of(mut values: Vec<f64>) -> Self {
        values.sort_by(f64::total_cmp);
        let last = values.len() - 1;
        let median = (values[last / 2] + values[last.div_ceil(2)]) / 2.0;
        Self { median, least: values[0], most: values[last] }
    }
}

/// All runs of one case.
#[derive(Debug, Serialize, Deserialize)]
pub struct Row {
    #[serde(flatten)]
    pub case: Case,
    pub runs: usize,
    pub figures: BTreeMap<String, Spread>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Results {
    pub scope: Scope,
    pub rows: Vec<Row>,
    pub ssd: Vec<WearRow>,
    pub vm_journal: Vec<JournalRow>,
    pub targets: Vec<Target>,
}

pub fn rows(samples: &[Sample]) -> Vec<Row> {
    let mut cases: BTreeMap<&Case, BTreeMap<&str, Vec<f64>>> = BTreeMap::new();
    for sample in samples {
        let figures = cases.entry(&sample.case).or_default();
        for (name, &value) in &sample.figures {
            figures.entry(name).or_default().push(value);
        }
    }
    let row = |(case, figures): (&Case, BTreeMap<&str, Vec<f64>>)| Row {
        case: case.clone(),
        runs: figures["seconds"].len(),
        figures: figures.into_iter().map(|(name, all)| (name.into(), Spread::of(all))).collect(),
    };
    cases.into_iter().map(row).collect()
}

impl Results {
    pub fn spread(&self, case: &Case, figure: &str) -> Option<Spread> {
        self.rows.iter().find(|row| row.case == *case)?.figures.get(figure).copied()
    }

    pub fn median(&self, case: &Case, figure: &str) -> Option<f64> {
        Some(self.spread(case, figure)?.median)
    }

    /// The seconds spent in the hypervisor on commits and write faults. A null hypercall stands for
    /// each one's way in and out.
    pub fn journal_seconds(&self, case: &Case) -> Option<Spread> {
        let exit_seconds = self.median(case, "exit_seconds")?;
        let mut sum = Spread { median: 0.0, least: 0.0, most: 0.0 };
        for operation in ["mprotect", "write_fault"] {
            let inside = self.spread(case, &format!("{operation}_seconds"))?;
            let exits = self.median(case, &format!("{operation}_calls"))? * exit_seconds;
            sum.median += inside.median + exits;
            sum.least += inside.least + exits;
            sum.most += inside.most + exits;
        }
        Some(sum)
    }

    /// The workload's own rate if it has one, and otherwise how often a second it could be done.
    pub fn speed(&self, case: &Case) -> Option<f64> {
        self.median(case, "rate").or_else(|| Some(1.0 / self.median(case, "seconds")?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn median_of_an_even_number_lies_between_the_middle_two() {
        let spread = |median, least, most| Spread { median, least, most };
        assert_eq!(Spread::of(vec![9.0, 1.0, 2.0]), spread(2.0, 1.0, 9.0));
        assert_eq!(Spread::of(vec![9.0, 1.0, 2.0, 4.0]), spread(3.0, 1.0, 9.0));
    }
}
