//! What the virtual hardware needs of the hypervisor.

use std::{fmt, io};

use guest_abi::control;
use guest_abi::readout::Readout;
use guest_abi::vcpu::{Run, Start};

/// A populated domain. Several threads call it at once.
///
/// The `domain` field of [`Start`] and [`Run`] is the implementation's to fill in.
pub trait Domain: Send + Sync + 'static {
    /// Carries out `segments` in order, as `CONTROL_COPY` does, and marks each that fails.
    ///
    /// A call has at most `MAX_COPY_SEGMENTS` segments and `MAX_COPY_BYTES` bytes, and no
    /// segment is empty. A segment of 2, 4 or 8 bytes that is aligned on both sides is atomic.
    fn copy(&self, segments: &mut [Segment<'_>]) -> Result<(), DomainError>;

    /// Starts a vCPU in 32-bit protected mode.
    fn start_vcpu(&self, start: Start) -> Result<(), DomainError>;

    /// Runs vCPU `run.vcpu` until an exit other than `EXIT_YIELD` and `EXIT_HALT`. One thread
    /// makes all the calls for a vCPU, with the same `run`.
    fn run_vcpu(&self, run: &mut Run) -> Result<(), DomainError>;

    /// Sends an MSI, and wakes the vCPU that it is for.
    fn interrupt(&self, address: u64, data: u32) -> Result<(), DomainError>;

    /// Has every open journal on the disk with this number held for replay, and says whether
    /// that disk has any journal.
    fn hold_journals(&self, disk: u32) -> Result<bool, DomainError>;

    /// While the domain is paused no vCPU runs, and [`Domain::run_vcpu`] waits.
    fn set_paused(&self, paused: bool) -> Result<(), DomainError>;

    /// Stops the domain wholly, and makes every [`Domain::run_vcpu`] return `EXIT_STOPPED`.
    /// It may be called more than once, and the first reason stands.
    fn stop(&self, reason: StopReason) -> Result<(), DomainError>;

    /// Carries out `reads` as `CONTROL_READ_JOURNAL` does, but with no limit on their number or
    /// size. The readout's `domain`, `count` and `segments` are the implementation's to fill in.
    ///
    /// Only [`crate::DiskJournals`] needs it.
    fn read_journal(
        &self,
        _readout: &mut Readout,
        _reads: &mut [JournalRead<'_>],
    ) -> Result<(), DomainError> {
        Err(guest_abi::Error::Unknown.into())
    }
}

/// One read of a journal's content, or of one of its lists.
#[derive(Debug)]
pub struct JournalRead<'a> {
    /// `READ_*`.
    pub source: u16,
    /// In bytes.
    pub offset: u64,
    /// It may be empty.
    pub bytes: &'a mut [u8],
    /// Out: it met a block that has no tuple.
    pub is_missing: bool,
}

impl<'a> JournalRead<'a> {
    pub fn new(source: u16, offset: u64, bytes: &'a mut [u8]) -> Self {
        Self { source, offset, bytes, is_missing: false }
    }
}

/// One contiguous copy to or from a guest's RAM.
#[derive(Debug)]
pub struct Segment<'a> {
    /// The guest-physical address.
    pub address: u64,
    pub buffer: Buffer<'a>,
    /// Out: `BadAddress` or `Protected` if the copy failed. It may then be partly done.
    pub error: Option<guest_abi::Error>,
}

/// Our side of a [`Segment`], and its direction.
#[derive(Debug)]
pub enum Buffer<'a> {
    FromGuest(&'a mut [u8]),
    ToGuest(&'a [u8]),
}

impl<'a> Segment<'a> {
    /// Fills `bytes` from the guest's RAM.
    pub fn read(address: u64, bytes: &'a mut [u8]) -> Self {
        Self { address, buffer: Buffer::FromGuest(bytes), error: None }
    }

    /// Puts `bytes` in the guest's RAM.
    pub fn write(address: u64, bytes: &'a [u8]) -> Self {
        Self { address, buffer: Buffer::ToGuest(bytes), error: None }
    }

    /// How many bytes it copies.
    pub fn size(&self) -> usize {
        match &self.buffer {
            Buffer::FromGuest(bytes) => bytes.len(),
            Buffer::ToGuest(bytes) => bytes.len(),
        }
    }
}

/// Why a call of [`Domain`] failed as a whole.
#[derive(Debug, thiserror::Error)]
pub enum DomainError {
    /// The hypervisor refused it. `BadState` means that the domain has stopped.
    #[error(transparent)]
    Hypervisor(#[from] guest_abi::Error),
    /// It did not reach the hypervisor.
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// Why a guest ended. The values are the hypervisor's `STOP_*` codes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum StopReason {
    PowerOff = control::STOP_POWER_OFF,
    Reset = control::STOP_RESET,
    Panic = control::STOP_PANIC,
    TripleFault = control::STOP_TRIPLE_FAULT,
    Watchdog = control::STOP_WATCHDOG,
    Destroyed = control::STOP_DESTROYED,
}

impl StopReason {
    /// Its `STOP_*` code.
    pub fn code(self) -> u32 {
        self as u32
    }

    /// The reason that has this `STOP_*` code.
    pub fn from_code(code: u32) -> Option<Self> {
        use StopReason::*;
        let all = [PowerOff, Reset, Panic, TripleFault, Watchdog, Destroyed];
        all.into_iter().find(|reason| reason.code() == code)
    }

    /// Its name in reports.
    pub fn name(self) -> &'static str {
        match self {
            Self::PowerOff => "power_off",
            Self::Reset => "reset",
            Self::Panic => "panic",
            Self::TripleFault => "triple_fault",
            Self::Watchdog => "watchdog",
            Self::Destroyed => "destroyed",
        }
    }
}

impl fmt::Display for StopReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}
