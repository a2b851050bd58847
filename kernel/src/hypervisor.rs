//! The state that all CPUs share.

use crate::CpuId;
use crate::costs::Meters;
use crate::dom0::{Dom0, View};
use crate::domains::Domains;
use crate::frames::Pool;
use crate::vendor::{Host, Vendor};
use guest_abi::control::Attach;
use spin::Once;

/// The machine, as every domain's code needs it.
#[derive(Clone, Copy)]
pub struct Machine {
    pub host: &'static dyn Host,
    pub vendor: &'static dyn Vendor,
    pub pool: &'static Pool,
}

/// The one instance lives for good, and is shared without a lock.
pub struct Hypervisor {
    pub(crate) machine: Machine,
    pub(crate) dom0: Dom0,
    pub(crate) domains: Domains,
    pub(crate) meters: Meters,
    /// Set by dom0's driver, before the first guest exists.
    pub(crate) attachment: Once<Attach>,
}

impl Hypervisor {
    pub fn new(machine: Machine, dom0: Dom0) -> Self {
        let meters = Meters::new(machine.host);
        Self { machine, dom0, domains: Domains::new(), meters, attachment: Once::new() }
    }
}

/// What a physical CPU remembers from one hypercall to the next.
pub(crate) struct Cpu {
    pub id: CpuId,
    /// dom0's vCPU, which never runs elsewhere.
    pub dom0: crate::vcpu::Vcpu,
    /// The view with which dom0 last ran here. `None` before its first run.
    pub view: Option<View>,
    /// The view for its next run.
    pub next_view: View,
    /// The guest vCPU whose translations this CPU's TLB may hold. All guests share one TLB tag.
    pub last_guest: Option<(crate::DomainId, usize)>,
}
