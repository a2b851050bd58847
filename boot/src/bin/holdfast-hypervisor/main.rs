//! The hypervisor's binary: sets the machine up, in order, and starts dom0.

#![no_std]
#![no_main]

extern crate alloc;

mod other_cpus;
mod physical;

use alloc::boxed::Box;
use core::ops::Range;
use holdfast_boot::acpi::Tables;
use holdfast_boot::firmware_area::FirmwareArea;
use holdfast_boot::handover::{Handover, Region};
use holdfast_boot::memory_plan::{MemoryPlan, RAM_END};
use holdfast_boot::options::Options;
use holdfast_boot::{BootError, loader};
use holdfast_kernel::CpuId;
use holdfast_kernel::dom0::{Dom0, Layout};
use holdfast_kernel::frames::Pool;
use holdfast_kernel::hardware::heap::{HEAP, Heap};
use holdfast_kernel::hardware::serial::{fatal, start_log};
use holdfast_kernel::hardware::{self, RAM, ThisCpu, apic, exceptions};
use holdfast_kernel::hypervisor::{Hypervisor, Machine};
use holdfast_kernel::vendor::StartMode;
use physical::Physical;

core::arch::global_asm!(
    include_str!("entry.s"),
    main = sym main,
    other_main = sym other_cpus::main,
    next_stack = sym other_cpus::NEXT_STACK,
    direct_map_index = const (hardware::DIRECT_MAP >> 39) % 512,
    code_selector = const hardware::CODE_SELECTOR,
    data_selector = const hardware::DATA_SELECTOR,
    options(att_syntax),
);

#[global_allocator]
static ALLOCATOR: &Heap = &HEAP;

#[panic_handler]
fn panic(info: &core::panic::PanicInfo<'_>) -> ! {
    match info.location() {
        Some(place) => fatal(format_args!("bug at {place}: {}", info.message())),
        None => fatal(format_args!("bug: {}", info.message())),
    }
}

extern "sysv64" fn main(magic: u32, information: u32) -> ! {
    exceptions::install();
    match boot(magic, information) {
        Ok((hypervisor, start)) => run_dom0(hypervisor, CpuId(0), start),
        Err(error) => fatal(format_args!("{error}")),
    }
}

fn boot(magic: u32, information: u32) -> Result<(&'static Hypervisor, StartMode), BootError> {
    // SAFETY: the loader's structures and the plan both keep clear of the image and the heap.
    let mut memory = unsafe { Physical::new() };
    let handover = Handover::read(&memory, magic, information);
    let (options, parsed) = Options::parse(handover.as_ref().map_or("", |it| &it.command_line));
    // SAFETY: the operator says that a serial port is there.
    unsafe { start_log(options.serial, options.log_level) };
    let mut handover = parsed.and(handover)?;

    let firmware = FirmwareArea::reserve(&mut memory, &mut handover)?;
    let plan = MemoryPlan::new(&handover, image(), options.dom0_memory)?;
    if handover.memory_map.iter().any(|it| { it.kind } == Region::RAM && it.range().end > RAM_END) {
        log::warn!("RAM at addresses above {} GiB stays unused", RAM_END >> 30);
    }
    // SAFETY: the plan gives the heap RAM of its own.
    unsafe { HEAP.start(plan.heap.clone()) };
    let vendor = hardware::detect_vendor().map_err(BootError::Unsupported)?;
    let acpi = handover.memory_map.iter().filter(|region| Region::ACPI.contains(&{ region.kind }));
    physical::extend_direct_map(
        plan.dom0.iter().chain(plan.pool.iter()).chain(acpi.map(Region::range)),
    );

    let tables = Tables::find(&memory, &handover)?;
    let cpus = other_cpus::start(&mut memory, &firmware, &tables.apic_ids());
    tables.publish(&mut memory, firmware.acpi_tables.clone(), &cpus, firmware.mailbox)?;
    let start = loader::load(&mut memory, &handover, &plan, firmware.acpi_tables.start)?;

    // SAFETY: the modules, which were all that the pool's RAM held, have been moved out.
    let pool = &*Box::leak(Box::new(unsafe { Pool::new(RAM, &plan.pool, &plan.window) }));
    HEAP.use_pool(pool);
    let machine = Machine { host: &ThisCpu, vendor, pool };
    let (version, dom0_mib) = (env!("CARGO_PKG_VERSION"), plan.dom0.bytes() >> 20);
    let layout = Layout { hidden: plan.hidden(), ram: plan.dom0, window: plan.window };
    // SAFETY: the plan hides the image, the heap and the pool.
    let dom0 = unsafe { Dom0::new(machine, layout) }.map_err(|_| BootError::NoRoom("tables"))?;
    log::info!(
        "version {version} on {}, {} CPU(s): {dom0_mib} MiB for dom0, {} MiB for guests and journals",
        vendor.name(),
        cpus.len(),
        pool.available_frames() >> 8,
    );
    let hypervisor = &*Box::leak(Box::new(Hypervisor::new(machine, dom0)));
    other_cpus::release(hypervisor, firmware);
    Ok((hypervisor, start))
}

fn run_dom0(hypervisor: &Hypervisor, cpu: CpuId, start: StartMode) -> ! {
    apic::register(cpu);
    if let Err(reason) = hypervisor.run_dom0(cpu, start) {
        fatal(format_args!("{reason}"));
    }
    log::info!("dom0 has triple-faulted: resetting the machine");
    hardware::reset()
}

fn image() -> Range<u64> {
    unsafe extern "C" {
        safe static image_start: [u8; 0];
        safe static image_end: [u8; 0];
    }
    image_start.as_ptr() as u64..image_end.as_ptr() as u64
}
