//! The figures that Holdfast is meant to reach. Each is a ratio within one run.

use std::fmt;

use holdfast_conductor::{Case, Disk, Hypervisor, Mode};
use serde::{Deserialize, Serialize};

use self::Bound::{AtLeast, AtMost};
use crate::results::Results;
use crate::suite::{MAIN_WORKLOADS, MODES, WORKLOADS};

const WRITERS: [&str; 4] = ["seq_write", "rnd_write", "postmark", "untar"];

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Bound {
    AtLeast(f64),
    AtMost(f64),
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Target {
    pub measure: String,
    pub subject: String,
    pub value: f64,
    pub bound: Bound,
    pub is_met: bool,
}

impl fmt::Display for Target {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let Self { measure, subject, value, bound, is_met } = self;
        let bound = match bound {
            AtLeast(least) => format!(">= {least}"),
            AtMost(most) => format!("<= {most}"),
        };
        let verdict = if *is_met { "met" } else { "MISSED" };
        write!(out, "{measure:58} {subject:12} {value:8.3}  {bound:8} {verdict}")
    }
}

/// The targets for which `results` has the figures.
pub fn judge(results: &Results) -> Vec<Target> {
    let mut judge = Judge { results, targets: Vec::new() };
    judge.modes();
    judge.overhead();
    judge.wear();
    judge.vm_journal();
    judge.growth();
    judge.peers();
    crate::durability::judge(&mut judge);
    judge.targets
}

pub struct Judge<'a> {
    pub results: &'a Results,
    targets: Vec<Target>,
}

pub fn ratio(ours: Option<f64>, theirs: Option<f64>) -> Option<f64> {
    Some(ours? / theirs?)
}

impl Judge<'_> {
    pub fn add(&mut self, measure: &str, subject: &str, bound: Bound, value: Option<f64>) {
        let Some(value) = value.filter(|it| it.is_finite()) else { return };
        let is_met = match bound {
            AtLeast(least) => value >= least,
            AtMost(most) => value <= most,
        };
        let (measure, subject) = (measure.into(), subject.into());
        self.targets.push(Target { measure, subject, value, bound, is_met });
    }

    fn modes(&mut self) {
        let results = self.results;
        let case = |workload, disk, mode| results.scope.case(workload, disk, mode);
        let speed = |workload, disk, mode| results.speed(&case(workload, disk, mode));
        let figure =
            |workload, name, mode| results.median(&case(workload, Disk::Modelled, mode), name);
        for (other, name, most, least) in
            [(Mode::Journal, "data=journal", 0.55, 2.0), (Mode::None, "no journal", 1.05, 0.95)]
        {
            for workload in WRITERS {
                let [ours, theirs] =
                    [Mode::Vma, other].map(|it| figure(workload, "disk_write_bytes", it));
                self.add(
                    &format!("bytes written / {name}"),
                    workload,
                    AtMost(most),
                    ratio(ours, theirs),
                );
            }
            for workload in WRITERS {
                let [ours, theirs] =
                    [Mode::Vma, other].map(|it| speed(workload, Disk::Modelled, it));
                let measure = format!("speed / {name}, modelled disk");
                self.add(&measure, workload, AtLeast(least), ratio(ours, theirs));
            }
        }
        for workload in ["fsync", "sqlite"] {
            let [ours, stock @ ..] = MODES.map(|it| speed(workload, Disk::Modelled, it));
            let best = stock.into_iter().flatten().reduce(f64::max);
            self.add(
                "speed / best stock mode, modelled disk",
                workload,
                AtLeast(10.0),
                ratio(ours, best),
            );
        }
        for workload in WORKLOADS {
            let [ours, theirs] =
                [Mode::Vma, Mode::Journal].map(|it| speed(workload, Disk::Unthrottled, it));
            self.add(
                "speed / data=journal, unthrottled disk",
                workload,
                AtLeast(1.0),
                ratio(ours, theirs),
            );
        }
        let [ours, theirs] = [Mode::Vma, Mode::Journal].map(|it| figure("recovery", "seconds", it));
        self.add(
            "time / data=journal, modelled disk",
            "recovery",
            AtMost(0.5),
            ratio(ours, theirs),
        );
    }

    fn overhead(&mut self) {
        let results = self.results;
        for &disk in &results.scope.disks {
            for workload in WORKLOADS {
                let case = results.scope.case(workload, disk, Mode::Vma);
                let cost = results.journal_seconds(&case).map(|seconds| seconds.median);
                let share = ratio(cost, results.median(&case, "seconds"));
                let measure = format!("protect, release and copy / run time, {disk} disk");
                self.add(&measure, workload, AtMost(0.05), share);
            }
        }
    }

    fn wear(&mut self) {
        let rows = &self.results.ssd;
        for ours in rows.iter().filter(|it| it.case.mode == Mode::Vma) {
            let case = Case { mode: Mode::Journal, ..ours.case.clone() };
            let theirs = rows.iter().find(|it| it.case == case && it.layer == ours.layer);
            let erases = theirs.map(|it| ours.wear.erases as f64 / it.wear.erases as f64);
            let measure = format!("SSD erases / data=journal, {}", ours.layer);
            self.add(&measure, &case.workload, AtMost(0.5), erases);
        }
    }

    /// The dearest of its operations counts.
    fn vm_journal(&mut self) {
        for (unit, most) in [("ns", 100.0), ("bytes", 32.0)] {
            for row in &self.results.vm_journal {
                let figures = row.figures.iter().filter(|(name, _)| name.ends_with(unit));
                let worst = figures.map(|(_, it)| it.median).reduce(f64::max);
                let measure = format!("vm_journal's {unit} a page, {} blocks", row.order);
                self.add(&measure, &row.tuples.to_string(), AtMost(most), worst);
            }
        }
    }

    fn growth(&mut self) {
        let (results, tenth) = (self.results, self.results.scope.tenth());
        for workload in MAIN_WORKLOADS {
            let seconds = |disk, guests, size| {
                let case = results.scope.case(workload, disk, Mode::Vma);
                results.median(&Case { guests, size, ..case }, "seconds")
            };
            for &disk in &results.scope.disks {
                let [small, large] = [tenth, 10 * tenth].map(|it| seconds(disk, 1, it));
                let measure = format!("time of ten times the data, {disk} disk");
                self.add(&measure, workload, AtMost(10.0), ratio(large, small));
                let [one, eight] = [1, 8].map(|it| seconds(disk, it, tenth));
                self.add(
                    &format!("time of eight guests, {disk} disk"),
                    workload,
                    AtMost(8.0),
                    ratio(eight, one),
                );
            }
        }
    }

    fn peers(&mut self) {
        let results = self.results;
        let speeds = |workload| {
            let case = results.scope.case(workload, Disk::Unthrottled, Mode::None);
            [Hypervisor::Holdfast, Hypervisor::Kvm]
                .map(|hypervisor| results.speed(&Case { hypervisor, ..case.clone() }))
        };
        for (workload, most) in [("boot", 1.0), ("hypercall", 0.5)] {
            let [ours, theirs] = speeds(workload);
            self.add("time / nested KVM", workload, AtMost(most), ratio(theirs, ours));
        }
        for (workload, least) in [("cpu", 0.95), ("disk", 1.0)] {
            let [ours, theirs] = speeds(workload);
            self.add("speed / nested KVM", workload, AtLeast(least), ratio(ours, theirs));
        }
    }
}
