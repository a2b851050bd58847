//! A caller of `holdfast-boot`.

use std::fmt::Debug;
use std::ops::Range;

use arrayvec::{ArrayString, ArrayVec};
use holdfast_boot::acpi::Tables;
use holdfast_boot::firmware_area::FirmwareArea;
use holdfast_boot::handover::{AcpiPointer, CommandLine, Handover, Region};
use holdfast_boot::loader::load;
use holdfast_boot::memory_plan::MemoryPlan;
use holdfast_boot::options::Options;
use holdfast_boot::{BootError, BootMemory, handover, memory_plan};
use holdfast_kernel::ranges::RangeSet;
use holdfast_kernel::vendor::StartMode;
use log::LevelFilter;
use zerocopy::{FromBytes, Immutable, IntoBytes};

fn tables() {
    implements!(Tables: Send, Sync);
    fn find(memory: &impl BootMemory, handover: &Handover) -> Result<Tables, BootError> {
        Tables::find(memory, handover)
    }
    let _: fn(&Tables) -> Vec<u32> = Tables::apic_ids;
    fn publish(
        it: &Tables,
        memory: &mut impl BootMemory,
        area: Range<u64>,
        started: &[u32],
        mailbox: u64,
    ) -> Result<(), BootError> {
        Tables::publish(it, memory, area, started, mailbox)
    }
}

fn firmware_area() {
    literal!(FirmwareArea {
        trampoline: u64, mailbox: u64, page_tables: u64, acpi_tables: Range<u64>,
    });
    implements!(FirmwareArea: Send, Sync);
    fn reserve(
        memory: &mut impl BootMemory,
        handover: &mut Handover,
    ) -> Result<FirmwareArea, BootError> {
        FirmwareArea::reserve(memory, handover)
    }
}

fn region() {
    literal!(Region { start: u64, size: u64, kind: u32 });
    implements!(Region: Send, Sync, Copy, Debug, Eq, IntoBytes, Immutable);
    let _: fn(Range<u64>, u32) -> Region = Region::new;
    let _: fn(&Region) -> Range<u64> = Region::range;
}

fn handover() {
    literal!(Handover {
        command_line: CommandLine, memory_map: ArrayVec<Region, 128>,
        modules: ArrayVec<Range<u64>, 8>, dom0_command_line: CommandLine,
        acpi_pointer: Option<AcpiPointer>,
    });
    implements!(Handover: Send, Sync, Default);
    fn read(memory: &impl BootMemory, magic: u32, address: u32) -> Result<Handover, BootError> {
        Handover::read(memory, magic, address)
    }
}

fn memory_plan() {
    literal!(MemoryPlan {
        image: Range<u64>, heap: Range<u64>, dom0: RangeSet, pool: RangeSet, window: Range<u64>,
    });
    implements!(MemoryPlan: Send, Sync, Debug);
    let _: fn(&Handover, Range<u64>, Option<u64>) -> Result<MemoryPlan, BootError> =
        MemoryPlan::new;
    let _: fn(&MemoryPlan) -> RangeSet = MemoryPlan::hidden;
    let _: fn(&MemoryPlan, &[Region]) -> Result<ArrayVec<Region, 128>, BootError> =
        MemoryPlan::dom0_map;
}

fn options() {
    literal!(Options { dom0_memory: Option<u64>, log_level: LevelFilter, serial: Option<u16> });
    implements!(Options: Send, Sync, Debug, Eq, Default);
    let _: fn(&str) -> (Options, Result<(), BootError>) = Options::parse;
}

fn boot_error() {
    variants!(BootError {
        NotMultiboot, NoMemoryMap, NoAcpi, TooLong(&'static str), NotText,
        BadOption { word: ArrayString<48>, expected: &'static str }, Unsupported(&'static str),
        NoKernel, BadKernel(&'static str), TooLittleMemory { have: u64, need: u64 },
        NoRoom(&'static str),
    });
    implements!(BootError: Send, Sync, Eq, std::error::Error);
}

struct OwnBootMemory;

impl BootMemory for OwnBootMemory {
    fn bytes(&self, _: u64, _: usize) -> &[u8] {
        unreachable!()
    }
    fn bytes_mut(&mut self, _: u64, _: usize) -> &mut [u8] {
        unreachable!()
    }
    fn copy(&mut self, _: Range<u64>, _: u64) {
        unreachable!()
    }
}

fn boot_memory() {
    fn call_read<T: FromBytes>(it: &OwnBootMemory, address: u64) -> T {
        <OwnBootMemory as BootMemory>::read(it, address)
    }
    fn call_write<T: IntoBytes + Immutable + ?Sized>(it: &mut OwnBootMemory, to: u64, value: &T) {
        <OwnBootMemory as BootMemory>::write(it, to, value)
    }
}

fn free_items() {
    fn acpi_pointer_alias(it: AcpiPointer) -> [u8; 36] {
        it
    }
    fn command_line_alias(it: CommandLine) -> ArrayString<2047> {
        it
    }
    fn call_load(
        memory: &mut impl BootMemory,
        handover: &Handover,
        plan: &MemoryPlan,
        rsdp: u64,
    ) -> Result<StartMode, BootError> {
        load(memory, handover, plan, rsdp)
    }
}

#[test]
fn constants_keep_their_values() {
    assert_eq!(handover::MAP_ENTRIES, 128usize);
    assert_eq!(Region::RAM, 1u32);
    assert_eq!(Region::RESERVED, 2u32);
    assert_eq!(Region::ACPI, [3u32, 4]);
    assert_eq!(memory_plan::FIRST_MAPPING_END, 0x1_0000_0000_u64);
    assert_eq!(memory_plan::RAM_END, 0x140_0000_0000_u64);
}
