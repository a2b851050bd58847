//! A caller of `holdfast-machine`.

use std::collections::BTreeMap;
use std::fmt::{Debug, Display};
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use guest_abi::vcpu::{Run, Start};
use holdfast_log::LoggedDisk;
use holdfast_machine::{
    Buffer, Channel, Disk, DiskCounters, Domain, DomainError, Event, LoggedDisks, MAX_CHANNELS,
    MAX_NETWORKS, Machine, Network, NetworkCounters, Segment, Spec, StopReason, TAP_HEADER_BYTES,
    Tap, check_boot, disk_number,
};

fn buffer<'a>() {
    variants!(Buffer { FromGuest(&'a mut [u8]), ToGuest(&'a [u8]) });
    implements!(Buffer<'a>: Send, Sync, Debug);
}

struct OwnDomain;

impl Domain for OwnDomain {
    fn copy(&self, _: &mut [Segment<'_>]) -> Result<(), DomainError> {
        unreachable!()
    }
    fn start_vcpu(&self, _: Start) -> Result<(), DomainError> {
        unreachable!()
    }
    fn run_vcpu(&self, _: &mut Run) -> Result<(), DomainError> {
        unreachable!()
    }
    fn interrupt(&self, _: u64, _: u32) -> Result<(), DomainError> {
        unreachable!()
    }
    fn hold_journals(&self, _: u32) -> Result<bool, DomainError> {
        unreachable!()
    }
    fn set_paused(&self, _: bool) -> Result<(), DomainError> {
        unreachable!()
    }
    fn stop(&self, _: StopReason) -> Result<(), DomainError> {
        unreachable!()
    }
}

fn domain() {
    let _: &dyn Domain = &OwnDomain;
}

fn domain_error() {
    variants!(DomainError { Hypervisor(guest_abi::Error), Io(io::Error) });
    implements!(DomainError: Send, Sync);
    implements!(DomainError: std::error::Error, From<guest_abi::Error>, From<io::Error>);
}

fn segment<'a>() {
    literal!(Segment { address: u64, buffer: Buffer<'a>, error: Option<guest_abi::Error> });
    implements!(Segment<'a>: Send, Sync, Debug);
    fn read<'a>(address: u64, bytes: &'a mut [u8]) -> Segment<'a> {
        Segment::read(address, bytes)
    }
    fn write<'a>(address: u64, bytes: &'a [u8]) -> Segment<'a> {
        Segment::write(address, bytes)
    }
    fn size<'a>(it: &Segment<'a>) -> usize {
        Segment::size(it)
    }
}

fn stop_reason() {
    variants!(StopReason { PowerOff, Reset, Panic, TripleFault, Watchdog, Destroyed });
    implements!(StopReason: Send, Sync, Copy, Debug, Eq, Display);
    let _: fn(StopReason) -> u32 = StopReason::code;
    let _: fn(u32) -> Option<StopReason> = StopReason::from_code;
    let _: fn(StopReason) -> &'static str = StopReason::name;
}

fn error() {
    variants!(holdfast_machine::Error {
        Io { action: &'static str, source: io::Error },
        Domain { action: &'static str, source: DomainError }, BadKernel(&'static str),
        DoesNotFit { what: &'static str, needed_mb: u64 },
        TooLarge { what: &'static str, limit_mb: u64 },
        CommandLineTooLong { len: usize, limit: usize }, CommandLineHasZero,
        BadCount { what: &'static str, count: usize, least: usize, most: usize },
    }, _);
    implements!(holdfast_machine::Error: Send, Sync, std::error::Error);
}

fn event() {
    variants!(Event {
        WildWrite, JournalHeld, Warning(String), Stopped { reason: StopReason, rip: Option<u64> },
    });
    implements!(Event: Send, Sync, Clone, Debug, Eq);
}

fn machine() {
    implements!(Machine: Send, Sync);
    let _: fn(Arc<dyn Domain>, Spec) -> Result<Machine, holdfast_machine::Error> = Machine::start;
    let _: fn(Arc<dyn Domain>, Spec, LoggedDisks) -> Result<Machine, holdfast_machine::Error> =
        Machine::start_with_log;
    let _: fn(&Machine) -> Event = Machine::next_event;
    let _: fn(&Machine) -> Box<dyn io::Write + Send> = Machine::serial_input;
    let _: fn(&Machine, usize) -> Option<Box<dyn io::Write + Send>> = Machine::channel_input;
    let _: fn(&Machine) -> Vec<DiskCounters> = Machine::disk_counters;
    let _: fn(&Machine, Option<File>) -> io::Result<()> = Machine::trace_disks;
    let _: fn(&Machine) -> Vec<NetworkCounters> = Machine::network_counters;
    let _: fn(&Machine) = Machine::press_power_button;
    let _: fn(&Machine, bool) -> Result<(), holdfast_machine::Error> = Machine::set_paused;
    let _: fn(&Machine) -> bool = Machine::is_paused;
    let _: fn(&Machine) -> Option<u32> = Machine::exit_code;
    let _: fn(&Machine) -> Result<(), holdfast_machine::Error> = Machine::destroy;
    let _: fn(&Machine) -> Result<Vec<DiskCounters>, holdfast_machine::Error> = Machine::finish;
}

fn channel() {
    literal!(Channel { output: Box<dyn io::Write + Send> });
    implements!(Channel: Send);
}

fn disk() {
    literal!(Disk { file: File, read_only: bool, id: String });
    implements!(Disk: Send, Sync);
}

fn network() {
    literal!(Network { tap: Box<dyn Tap>, mac: [u8; 6] });
    implements!(Network: Send, Sync);
}

fn spec() {
    literal!(Spec {
        kernel: File, ramdisk: Option<File>, cmdline: String, memory_bytes: u64, vcpus: u32,
        disks: Vec<Disk>, serial: Box<dyn io::Write + Send>, channels: Vec<Channel>,
        networks: Vec<Network>, paused: bool, watchdog: bool,
    });
    implements!(Spec: Send);
}

struct OwnTap;

impl AsFd for OwnTap {
    fn as_fd(&self) -> BorrowedFd<'_> {
        unreachable!()
    }
}

impl Tap for OwnTap {
    fn set_offloads(&self, _: u32) -> io::Result<()> {
        unreachable!()
    }
}

fn tap() {
    let _: &dyn Tap = &OwnTap;
}

fn disk_counters() {
    literal!(DiskCounters {
        read_bytes: u64,
        reads: u64,
        write_bytes: u64,
        writes: u64,
        flushes: u64,
        cleared_bytes: u64
    });
    implements!(DiskCounters: Send, Sync, Copy, Debug, Default, Eq);
}

fn network_counters() {
    literal!(NetworkCounters {
        received_bytes: u64,
        received_frames: u64,
        sent_bytes: u64,
        sent_frames: u64,
        dropped_frames: u64
    });
    implements!(NetworkCounters: Send, Sync, Copy, Debug, Default, Eq);
}

fn free_items() {
    const fn call_disk_number(index: usize) -> u32 {
        disk_number(index)
    }
    let _: fn(&File, Option<&File>, &str, u64) -> Result<(), holdfast_machine::Error> = check_boot;
    fn logged_disks_alias(it: LoggedDisks) -> BTreeMap<usize, Arc<LoggedDisk>> {
        it
    }
}

#[test]
fn constants_keep_their_values() {
    assert_eq!(StopReason::PowerOff as i64, 1);
    assert_eq!(StopReason::Reset as i64, 2);
    assert_eq!(StopReason::Panic as i64, 3);
    assert_eq!(StopReason::TripleFault as i64, 4);
    assert_eq!(StopReason::Watchdog as i64, 5);
    assert_eq!(StopReason::Destroyed as i64, 6);
    assert_eq!(MAX_CHANNELS, 8usize);
    assert_eq!(MAX_NETWORKS, 8usize);
    assert_eq!(TAP_HEADER_BYTES, 12usize);
}
