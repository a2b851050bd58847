//! The seeded campaigns behind `docs/reliability.md`.
//!
//! A campaign is a module whose `prepare` does what all its rounds share, and returns a [`Round`].
//! A round's seed decides all that it does. It panics if the product fails, and the harness then
//! keeps its logs and disks.

mod counts;
pub mod life;
pub mod misbehaviour;
pub mod oracle;
pub mod power;
pub mod programs;
pub mod records;
pub mod recovery;
pub mod stress;
pub mod stress_ng;

pub use crate::counts::Counts;

/// Runs the round that has this seed, and counts what it did.
pub type Round = Box<dyn Fn(u64) -> Counts + Sync>;

pub struct Campaign {
    pub name: &'static str,
    pub about: &'static str,
    /// How many rounds the published counts come from.
    pub rounds: u64,
    pub prepare: fn() -> Round,
}

/// After a change here, run `UPDATE_HELP=1 cargo test -p holdfast-campaigns help`.
pub const CAMPAIGNS: &[Campaign] = &[
    records::CAMPAIGN,
    oracle::CAMPAIGN,
    programs::CAMPAIGN,
    life::CAMPAIGN,
    stress::CAMPAIGN,
    stress_ng::CAMPAIGN,
    recovery::CAMPAIGN,
    misbehaviour::CAMPAIGN,
    power::CAMPAIGN,
];

/// A host on which a seed gets as much work done on a busy machine as on an idle one.
fn steady_host(cpus: u32) -> holdfast_lab::HostOptions {
    let time_limit = std::time::Duration::from_secs(900);
    holdfast_lab::HostOptions { cpus, counts_instructions: true, time_limit, ..Default::default() }
}
