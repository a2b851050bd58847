//! The hypercalls whose structs hold no pointers.

use std::io;
use std::os::fd::OwnedFd;

use guest_abi::Error::{NoMemory, NotFound, Unknown};
use guest_abi::control::*;
use guest_abi::journal::{Cleanup, LOG_OP_CLEANUP, LOG_OP_QUERY, QUERY_NEXT, Query};
use guest_abi::vcpu::Start;
use guest_abi::{CALL_CONTROL, CALL_VERSION, CALL_VM_JOURNAL};
use zerocopy::{FromBytes, IntoBytes};

use crate::Result;
use crate::ioctl::Device;

/// The hypervisor, as dom0 sees it. Any number of threads may call it at once.
#[derive(Debug)]
pub struct Hypervisor {
    pub(crate) device: Device,
}

/// Takes an open `/dev/holdfast` that another process has handed over.
impl From<OwnedFd> for Hypervisor {
    fn from(device: OwnedFd) -> Self {
        Self { device: Device(device.into()) }
    }
}

impl From<Hypervisor> for OwnedFd {
    fn from(hypervisor: Hypervisor) -> Self {
        hypervisor.device.0.into()
    }
}

impl Hypervisor {
    /// Opens the driver, which only root may do.
    pub fn open() -> io::Result<Self> {
        Ok(Self { device: Device::open()? })
    }

    /// Restricts this handle, for good, to what the device model of one domain needs. The driver
    /// answers any other call with `SIGSYS`. A driver that is too old for this gives `ENOTTY`.
    pub fn bind(&self, domain: u32) -> io::Result<()> {
        self.device.bind(domain)
    }

    fn control<T: FromBytes + IntoBytes>(&self, operation: u64, argument: &mut T) -> Result<u64> {
        self.device.call(CALL_CONTROL, operation, argument)
    }

    /// The version of its interface.
    pub fn abi_version(&self) -> Result<u64> {
        self.device.call(CALL_VERSION, 0, &mut ())
    }

    /// Its resources.
    pub fn host_info(&self) -> Result<HostInfo> {
        let mut info = HostInfo::default();
        self.control(CONTROL_HOST_INFO, &mut info)?;
        Ok(info)
    }

    /// What journals have cost it, unless it is too old to say.
    pub fn costs(&self) -> Result<Option<Costs>> {
        let mut costs = Costs::default();
        match self.control(CONTROL_COSTS, &mut costs) {
            Err(error) if error.is(Unknown) => Ok(None),
            result => result.map(|_| Some(costs)),
        }
    }

    /// As much of its log as it still has.
    pub fn log(&self) -> Result<Vec<u8>> {
        let mut log = Vec::new();
        let mut piece = LogText::default();
        loop {
            self.control(CONTROL_READ_LOG, &mut piece)?;
            if piece.len == 0 {
                return Ok(log);
            }
            log.extend(piece.text.iter().take(piece.len as usize));
            piece = LogText { position: piece.position, ..LogText::default() };
        }
    }

    /// Creates a domain, and returns its id.
    pub fn create(&self, mut create: Create) -> Result<u32> {
        Ok(self.control(CONTROL_CREATE, &mut create)? as u32)
    }

    /// Asks the guests' journals to checkpoint, as any creation does that fails for want of memory.
    pub fn request_checkpoints(&self) -> Result<()> {
        match self.create(Create { vcpus: 1, memory_frames: u64::MAX, ..Create::default() }) {
            Err(error) if error.is(NoMemory) => Ok(()),
            result => result.map(drop),
        }
    }

    /// Gives a new domain all its RAM.
    pub fn populate(&self, domain: u32) -> Result<()> {
        self.control(CONTROL_POPULATE, &mut Target { domain, reserved: 0 }).map(drop)
    }

    /// Tells the hypervisor of a domain's disk.
    pub fn add_disk(&self, mut disk: Disk) -> Result<()> {
        self.control(CONTROL_ADD_DISK, &mut disk).map(drop)
    }

    /// Has the guest's vCPUs exit at every change to a disk's journals.
    pub fn watch_disk(&self, mut watch: Watch) -> Result<()> {
        self.control(CONTROL_WATCH_DISK, &mut watch).map(drop)
    }

    /// Starts a vCPU in 32-bit protected mode.
    pub fn start_vcpu(&self, mut start: Start) -> Result<()> {
        self.control(CONTROL_START_VCPU, &mut start).map(drop)
    }

    /// Sends an MSI, and wakes the vCPUs that it is for.
    pub fn interrupt(&self, domain: u32, address: u64, data: u32) -> Result<()> {
        self.control(CONTROL_INTERRUPT, &mut Interrupt { domain, data, address }).map(drop)
    }

    /// Holds a domain's vCPUs, or lets them go on. Meanwhile their threads sleep in their runs.
    pub fn set_paused(&self, domain: u32, paused: bool) -> Result<()> {
        self.control(CONTROL_PAUSE, &mut Pause { domain, paused: paused.into() }).map(drop)
    }

    /// Stops a domain for a `STOP_*` reason, leaving only its journals, and wakes its vCPUs.
    pub fn stop(&self, domain: u32, reason: u32) -> Result<()> {
        self.control(CONTROL_STOP, &mut Stop { domain, reason }).map(drop)
    }

    /// Forgets a stopped domain that has no journal.
    pub fn destroy(&self, domain: u32) -> Result<()> {
        self.control(CONTROL_DESTROY, &mut Target { domain, reserved: 0 }).map(drop)
    }

    fn domain_from(&self, domain: u32) -> Result<Option<DomainInfo>> {
        let mut info = DomainInfo { domain, ..DomainInfo::default() };
        Ok(found(self.control(CONTROL_DOMAIN_INFO, &mut info))?.then_some(info))
    }

    /// The guest that has this id, if there is one.
    pub fn domain(&self, domain: u32) -> Result<Option<DomainInfo>> {
        Ok(self.domain_from(domain)?.filter(|info| info.domain == domain))
    }

    /// Every guest, in order of id.
    pub fn domains(&self) -> Result<Vec<DomainInfo>> {
        let mut domains: Vec<DomainInfo> = Vec::new();
        while let Some(info) = self.domain_from(domains.last().map_or(1, |last| last.domain + 1))? {
            domains.push(info);
        }
        Ok(domains)
    }

    /// A domain's journals, in order of id.
    pub fn journals(&self, domain: u32) -> Result<Vec<Query>> {
        let mut journals = Vec::new();
        let mut next = Some(0);
        while let Some(fs) = next {
            let mut query = Query { domain, fs, flags: QUERY_NEXT, ..Query::default() };
            if !found(self.device.call(CALL_VM_JOURNAL, LOG_OP_QUERY, &mut query))? {
                break;
            }
            journals.push(Query { domain, ..query });
            // The guest picks the ids, and may have picked the last.
            next = query.fs.checked_add(1);
        }
        Ok(journals)
    }

    /// Ends a held journal, or has an open one held. `flags` are `CLEANUP_*`.
    pub fn clean_up(&self, domain: u32, fs: u32, flags: u32) -> Result<()> {
        let mut cleanup = Cleanup { domain, fs, flags, reserved: 0 };
        self.device.call(CALL_VM_JOURNAL, LOG_OP_CLEANUP, &mut cleanup).map(drop)
    }
}

fn found(result: Result<u64>) -> Result<bool> {
    match result {
        Err(error) if error.is(NotFound) => Ok(false),
        result => result.map(|_| true),
    }
}
