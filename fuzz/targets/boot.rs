//! Whatever the boot loader and the firmware describe, the hypervisor either gives up with a
//! reason, or shares out only real RAM and loads dom0 without a write to itself.

#![cfg_attr(fuzzing, no_main)]

use std::ops::Range;

use holdfast_boot::acpi::Tables;
use holdfast_boot::firmware_area::FirmwareArea;
use holdfast_boot::handover::{Handover, Region};
use holdfast_boot::memory_plan::MemoryPlan;
use holdfast_boot::options::Options;
use holdfast_boot::{BootError, BootMemory, loader};
use holdfast_fuzz::{Input, spoilt_kernel};
use holdfast_kernel::ranges::RangeSet;
use holdfast_kernel::vendor::StartMode;
use zerocopy::IntoBytes;

holdfast_fuzz::target!(
    boot,
    seeds: 1500,
    bytes: 1500,
    reaches: ["Multiboot 1", "Multiboot 2", "planned", "bzImage", "PVH", "refused"],
);

const MIB: u64 = 1 << 20;
const IMAGE: Range<u64> = 8 * MIB..9 * MIB;
// In low memory, above where the firmware area may go.
const INFO: u64 = 0x8_0000;
const RSDT: u64 = 0x9_0000;
const MADT: u64 = 0x9_1000;
const LOW_END: u64 = 0x9_f000;

/// Only low memory and the kernel's file have content. Other writes are merely noted.
struct Memory {
    low: Vec<u8>,
    kernel: (u64, Vec<u8>),
    written: Vec<Range<u64>>,
    sink: Vec<u8>,
}

impl BootMemory for Memory {
    fn bytes(&self, address: u64, len: usize) -> &[u8] {
        if address == self.kernel.0 {
            return &self.kernel.1[..len];
        }
        &self.low[address as usize..][..len]
    }

    /// So long a run is only ever filled with zeroes, and may be cut short.
    fn bytes_mut(&mut self, address: u64, len: usize) -> &mut [u8] {
        self.written.push(address..address + len as u64);
        self.sink.resize(len.min(1 << 16), 0);
        self.low.get_mut(address as usize..address as usize + len).unwrap_or(&mut self.sink)
    }

    fn copy(&mut self, from: Range<u64>, to: u64) {
        self.written.push(to..to + (from.end - from.start));
    }
}

/// A PC's, with more entries that may contradict it.
fn memory_map(input: &mut Input) -> Vec<Region> {
    let top = input.pick(&[1024, 128, 3072, 48]) * MIB;
    let mut map = vec![Region::new(0..LOW_END, Region::RAM), Region::new(MIB..top, Region::RAM)];
    for _ in 0..input.below(4) {
        let kind = input.below(5) as u32;
        let (start, size, step) = (input.edgy(), input.edgy(), input.edgy());
        let starts = (0..input.pick(&[1, 1, 1, 5, 60, 126])).map(|n| step.wrapping_mul(n));
        map.extend(starts.map(|at| Region { start: start.wrapping_add(at), size, kind }));
    }
    map
}

fn command_line(input: &mut Input) -> Vec<u8> {
    let words = ["", "dom0_mem=32M ", "dom0_mem=2G", "log=debug ", "serial=0x2f8 ", "serial=com2"];
    let mut line = [input.pick(&words), input.pick(&words)].join(" ").into_bytes();
    if input.one_in(8) {
        let at = input.index(line.len());
        line.splice(at..at, input.bytes(80).iter().copied());
    }
    line.push(0);
    line
}

/// Its pointers must be trusted, so only what they lead to is spoilt.
fn multiboot_1(memory: &mut Memory, map: &[Region], line: &[u8], modules: &[[u32; 2]]) -> u32 {
    let mut next = INFO + 0x100;
    let mut store = |bytes: &[u8]| {
        memory.write(next, bytes);
        next += bytes.len() as u64;
        (next - bytes.len() as u64) as u32
    };
    let map: Vec<_> =
        map.iter().flat_map(|it| [20u32.as_bytes(), it.as_bytes()].concat()).collect();
    let mut info = [0; 17];
    info[0] = 1 << 2 | 1 << 3 | 1 << 6;
    info[4] = store(&[b"holdfast ", line].concat());
    let modules: Vec<_> = modules.iter().map(|&[start, end]| [start, end, info[4], 0]).collect();
    (info[5], info[6]) = (modules.len() as u32, store(modules.as_bytes()));
    (info[11], info[12]) = (map.len() as u32, store(&map));
    memory.write(INFO, &info);
    0x2bad_b002
}

fn multiboot_2_tags(map: &[Region], line: &[u8], modules: &[[u32; 2]]) -> Vec<u8> {
    let mut tags = Vec::new();
    let mut tag = |kind: u32, parts: &[&[u8]]| {
        let body = parts.concat();
        tags.extend([[kind, 8 + body.len() as u32].as_bytes(), &body].concat());
        tags.resize(tags.len().next_multiple_of(8), 0);
    };
    tag(1, &[line]);
    modules.iter().for_each(|module| tag(3, &[module.as_bytes(), line]));
    tag(15, &[&[0; 36]]);
    tag(6, &[[size_of::<Region>() as u32, 0].as_bytes(), map.as_bytes()]);
    tag(0, &[]);
    tags
}

fn hand_over(input: &mut Input, memory: &mut Memory) -> Result<Handover, BootError> {
    let (map, line) = (memory_map(input), command_line(input));
    let kernel = memory.kernel.0..memory.kernel.0 + memory.kernel.1.len() as u64;
    let mut modules = vec![[kernel.start as u32, kernel.end as u32]];
    for _ in 0..input.pick(&[0, 1, 1, 2, 2, 7, 7, 8]) {
        let start = input.below(4096) as u32 * (256 << 10);
        modules.push([start, start.wrapping_add(input.mostly(5) as u32)]);
    }
    let (version, magic) = if input.one_in(2) {
        ("Multiboot 1", multiboot_1(memory, &map, &line, &modules))
    } else {
        let mut tags = multiboot_2_tags(&map, &line, &modules);
        input.spoil(&mut tags);
        memory.write(INFO, &[[8 + tags.len() as u32, 0].as_bytes(), &tags].concat()[..]);
        ("Multiboot 2", 0x36d7_6289)
    };
    let mut handover = Handover::read(memory, magic, INFO as u32)?;
    input.reach(version);
    // These too must be trusted.
    handover.modules.iter_mut().take(1).for_each(|module| *module = kernel.clone());
    let mut pointer = [0; 36];
    pointer[16..20].copy_from_slice((RSDT as u32).as_bytes());
    handover.acpi_pointer = Some(pointer);
    Ok(handover)
}

fn write_acpi_tables(input: &mut Input, memory: &mut Memory) {
    let mut entries = vec![0; 8];
    for id in 0..input.below(6) as u32 {
        let (apic, x2apic) = ([0x800 | id << 24, 1], [0x1009, id * 100, 1, 0]);
        entries.extend(if input.one_in(2) { apic.as_bytes() } else { x2apic.as_bytes() });
    }
    input.spoil(&mut entries);
    let root = (RSDT, b"RSDT", (MADT as u32).to_le_bytes().to_vec());
    for (address, name, body) in [root, (MADT, b"APIC", entries)] {
        let len = 36 + body.len() as u32;
        memory.write(address, &[name, len.as_bytes(), &[0; 28], &body].concat()[..]);
    }
}

fn check_plan(plan: &MemoryPlan, map: &[Region]) {
    let is_ram = |region: &&Region| { region.kind } == Region::RAM;
    let mut spare: RangeSet = map.iter().filter(is_ram).map(Region::range).collect();
    map.iter().filter(|it| !is_ram(it)).for_each(|region| spare.remove(region.range()));
    spare.remove(IMAGE);
    for part in plan.dom0.iter().chain(plan.pool.iter()).chain([plan.heap.clone()]) {
        assert!(spare.contains(&part), "{part:x?} is not RAM, or is given out twice");
    }
    let mut others = plan.pool.iter().chain([plan.heap.clone()]);
    assert!(others.all(|part| !plan.dom0.overlaps(&part)) && !plan.pool.overlaps(&plan.heap));
    assert!(plan.pool.contains(&plan.window));
}

/// Takes the steps of the real boot, in its order.
fn start(input: &mut Input, memory: &mut Memory) -> Result<(), BootError> {
    let mut handover = hand_over(input, memory)?;
    write_acpi_tables(input, memory);
    let (options, parsed) = Options::parse(&handover.command_line);
    parsed?;
    let firmware = FirmwareArea::reserve(memory, &mut handover)?;
    let plan = MemoryPlan::new(&handover, IMAGE, options.dom0_memory)?;
    check_plan(&plan, &handover.memory_map);
    input.reach("planned");

    let tables = Tables::find(memory, &handover)?;
    let mut cpus = tables.apic_ids();
    cpus.retain(|_| !input.one_in(4));
    let root = firmware.acpi_tables.start;
    tables.publish(memory, firmware.acpi_tables.clone(), &cpus, firmware.mailbox)?;
    let dom0s = Handover { acpi_pointer: Some(memory.read(root)), ..Handover::default() };
    assert_eq!(Tables::find(memory, &dom0s).unwrap().apic_ids(), cpus);

    memory.written.clear();
    let start = loader::load(memory, &handover, &plan, root)?;
    let allowed: RangeSet = plan.dom0.iter().chain(plan.pool.iter()).collect();
    for range in memory.written.iter().filter(|range| !range.is_empty()) {
        assert!(allowed.contains(range), "a write to {range:x?}");
    }
    let StartMode::Protected { eip, esi, .. } = start else { panic!("{start:?}") };
    let is_loaded = memory.written.iter().any(|range| range.contains(&eip.into()));
    assert!(is_loaded, "dom0 starts at {eip:#x}, outside its kernel");
    input.reach(if esi == 0 { "PVH" } else { "bzImage" });
    Ok(())
}

fn boot(input: &mut Input) {
    let kernel = (input.pick(&[32, 2, 16, 100]) * MIB, spoilt_kernel(input));
    let low = vec![0; LOW_END as usize];
    let mut memory = Memory { low, kernel, written: Vec::new(), sink: Vec::new() };
    if let Err(error) = start(input, &mut memory) {
        assert!(!error.to_string().contains(char::is_control), "{error:?}");
        input.reach("refused");
    }
}
