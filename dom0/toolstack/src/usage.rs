//! What each guest has used so far, for `top` and `metrics`.

use std::thread;

use anyhow::Result;
pub use holdfast_device_model::protocol::Traffic;
use holdfast_driver::Hypervisor;
use serde::Serialize;

use crate::control::{self, Request};
use crate::status::{self, GuestRow};

/// One guest's totals since it last started.
#[derive(Default, Serialize)]
pub struct Usage {
    #[serde(flatten)]
    pub guest: GuestRow,
    pub journal_pages: u64,
    pub commits: u64,
    pub pages_protected: u64,
    pub pages_copied: u64,
    pub cow_faults: u64,
    pub wild_writes: u64,
    pub disk_bytes_saved: u64,
    /// `None` if its device model does not answer.
    #[serde(flatten)]
    pub traffic: Option<Traffic>,
}

/// Every guest's totals.
pub fn measure(hypervisor: &Hypervisor) -> Result<Vec<Usage>> {
    let measure = |guest: GuestRow| {
        let traffic =
            control::connect(&guest.name).and_then(|it| control::ask(&it, Request::Traffic));
        let counters = guest.counters;
        Ok(Usage {
            journal_pages: hypervisor
                .journals(guest.id)?
                .iter()
                .map(|journal| journal.tuples)
                .sum(),
            commits: counters.commits,
            pages_protected: counters.pages_protected,
            pages_copied: counters.pages_copied,
            cow_faults: counters.cow_faults,
            wild_writes: counters.wild_writes,
            disk_bytes_saved: status::disk_bytes_saved(&counters),
            traffic: traffic.ok(),
            guest,
        })
    };
    let guests = status::guest_rows(hypervisor, None)?;
    // A device model that does not answer must not make the others late too.
    thread::scope(|scope| {
        let threads: Vec<_> =
            guests.into_iter().map(|it| scope.spawn(move || measure(it))).collect();
        threads.into_iter().map(|it| it.join().expect("measuring does not panic")).collect()
    })
}
