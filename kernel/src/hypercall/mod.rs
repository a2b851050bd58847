//! Decodes hypercalls. Who may call what is decided here, and nowhere else.

mod control;
mod copy;
mod journal;
mod readout;

use crate::domain::Domain;
use crate::hypervisor::{Cpu, Hypervisor};
use guest_abi::journal::{LOG_OP_CLEANUP, LOG_OP_INIT, LOG_OP_MPROTECT};
use guest_abi::journal::{LOG_OP_QUERY, LOG_OP_RECOVER};
use guest_abi::{ABI_VERSION, CALL_CONTROL, CALL_VERSION, CALL_VM_JOURNAL, Error};
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// The registers of a hypercall.
#[derive(Clone, Copy, Debug)]
pub struct Call {
    pub number: u64,
    pub operation: u64,
    pub address: u64,
    pub size: u64,
}

/// The result of a guest's hypercall.
#[derive(Clone, Copy, Debug, Default)]
pub struct Reply {
    pub value: u64,
    /// dom0 must be told that a journal waits for replay.
    pub handed_over: bool,
    /// dom0 must see this call, for its log, before the guest goes on.
    pub is_watched: bool,
    /// dom0 must take a kept change before the guest goes on.
    pub kept: Option<KeptFor>,
    /// Nothing was done, since that change is an earlier call's. The guest must repeat this one.
    pub must_repeat: bool,
}

/// A disk that keeps a change, and the journal that the call was about.
#[derive(Clone, Copy, Debug)]
pub struct KeptFor {
    pub disk: u32,
    pub fs: u32,
}

/// A caller's physical memory.
pub trait CallerMemory {
    fn read(&self, address: u64, into: &mut [u8]) -> Result<(), Error>;

    fn write(&self, address: u64, from: &[u8]) -> Result<(), Error>;

    fn read_value<T: FromBytes + IntoBytes>(&self, address: u64) -> Result<T, Error> {
        let mut value = T::new_zeroed();
        self.read(address, value.as_mut_bytes())?;
        Ok(value)
    }
}

impl Call {
    /// Its operation, if that is a `LOG_OP`.
    pub fn log_op(self) -> Option<u64> {
        (self.number == CALL_VM_JOURNAL && self.operation >= LOG_OP_INIT).then_some(self.operation)
    }

    /// Copies the operation's struct in. All checks are made on the copy.
    fn argument<T: FromBytes + IntoBytes>(self, caller: &impl CallerMemory) -> Result<T, Error> {
        check(self.size == size_of::<T>() as u64)?;
        caller.read_value(self.address)
    }

    /// Copies the struct in, lets `fill` change it, and copies it back.
    fn update<T: FromBytes + IntoBytes + Immutable>(
        self,
        caller: &impl CallerMemory,
        fill: impl FnOnce(&mut T) -> Result<(), Error>,
    ) -> Result<u64, Error> {
        let mut argument = self.argument(caller)?;
        fill(&mut argument)?;
        caller.write(self.address, argument.as_bytes())?;
        Ok(0)
    }
}

fn check(well_formed: bool) -> Result<(), Error> {
    if well_formed { Ok(()) } else { Err(Error::Invalid) }
}

pub fn from_guest(hypervisor: &Hypervisor, domain: &Domain, call: Call) -> Result<Reply, Error> {
    let operation = match (call.number, call.operation) {
        (CALL_VERSION, _) => return Ok(Reply { value: ABI_VERSION.into(), ..Reply::default() }),
        (CALL_VM_JOURNAL, LOG_OP_INIT) => journal::init,
        (CALL_VM_JOURNAL, LOG_OP_MPROTECT) => journal::commit,
        (CALL_VM_JOURNAL, LOG_OP_CLEANUP) => journal::cleanup_own,
        (CALL_VM_JOURNAL, LOG_OP_QUERY) => journal::query_own,
        (CALL_VM_JOURNAL, LOG_OP_RECOVER) | (CALL_CONTROL, _) => return Err(Error::Denied),
        _ => return Err(Error::Unknown),
    };
    journal::serve_guest(hypervisor, domain, call, operation)
}

pub fn from_dom0(hypervisor: &Hypervisor, cpu: &mut Cpu, call: Call) -> Result<u64, Error> {
    match (call.number, call.operation) {
        (CALL_VERSION, _) => Ok(ABI_VERSION.into()),
        (CALL_VM_JOURNAL, LOG_OP_CLEANUP) => journal::cleanup_any(hypervisor, call),
        (CALL_VM_JOURNAL, LOG_OP_QUERY) => journal::query_any(hypervisor, call),
        (CALL_VM_JOURNAL, LOG_OP_RECOVER) => journal::recover(hypervisor, call),
        (CALL_VM_JOURNAL, LOG_OP_INIT | LOG_OP_MPROTECT) => Err(Error::Denied),
        (CALL_CONTROL, _) => control::serve(hypervisor, cpu, call),
        _ => Err(Error::Unknown),
    }
}
