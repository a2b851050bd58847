//! Starts the machine's other CPUs, and has each wait at the wakeup mailbox until dom0 wants it.

use alloc::vec::Vec;
use core::hint::spin_loop;
use core::mem::MaybeUninit;
use core::sync::atomic::{AtomicU16, AtomicU32, AtomicU64, AtomicUsize, Ordering::SeqCst};
use holdfast_boot::BootMemory;
use holdfast_boot::firmware_area::FirmwareArea;
use holdfast_kernel::hardware::{RAM, ThisCpu, apic, exceptions};
use holdfast_kernel::hypervisor::Hypervisor;
use holdfast_kernel::vendor::{Host, StartMode};
use holdfast_kernel::{CpuId, MAX_CPUS};
use spin::Once;

const STACK_BYTES: usize = 64 << 10;
/// The hypervisor has no clock. At 5 GHz this many TSC ticks are the 200 µs that the manuals ask
/// for after each signal; CPUs with AMD-V or EPT need no longer after INIT.
const SIGNAL_TICKS: u64 = 1_000_000;
/// Seconds at any real rate. An emulated CPU on a busy machine can take that long.
const START_TICKS: u64 = 30_000_000_000;
const COMMAND_WAKE_UP: u16 = 1;

/// The top of the stack for the CPU that is being started. `entry.s` reads it.
pub static NEXT_STACK: AtomicUsize = AtomicUsize::new(0);
static STARTED: AtomicUsize = AtomicUsize::new(1);
static RELEASE: Once<(&Hypervisor, FirmwareArea)> = Once::new();

/// ACPI 6.4, "Multiprocessor Wakeup Mailbox Structure".
#[repr(C)]
struct Mailbox {
    command: AtomicU16,
    apic_id: AtomicU32,
    vector: AtomicU64,
}

/// Starts the CPUs one by one, and returns the APIC ids of those that run, the caller's first.
pub fn start(memory: &mut impl BootMemory, area: &FirmwareArea, apic_ids: &[u32]) -> Vec<u32> {
    unsafe extern "C" {
        safe static trampoline: [u8; 128];
    }
    memory.write(area.trampoline, &trampoline);
    let mut running = alloc::vec![apic::own_id()];
    for &id in apic_ids.iter().filter(|&&id| id != apic::own_id()) {
        if running.len() < MAX_CPUS && apic::can_reach(id) && start_one(id, area.trampoline) {
            running.push(id);
        } else {
            log::warn!("the CPU with APIC id {id} was not started, and stays unused");
        }
    }
    running
}

fn start_one(apic_id: u32, trampoline: u64) -> bool {
    let stack = Vec::leak(alloc::vec![MaybeUninit::<u128>::uninit(); STACK_BYTES / 16]);
    NEXT_STACK.store(stack.as_mut_ptr_range().end.expose_provenance(), SeqCst);
    let before = STARTED.load(SeqCst);
    let starts_within = |ticks| {
        let deadline = ThisCpu.tsc() + ticks;
        while STARTED.load(SeqCst) == before && ThisCpu.tsc() < deadline {
            spin_loop();
        }
        STARTED.load(SeqCst) != before
    };
    // SAFETY: that CPU runs nothing of ours, and the trampoline is in place. One that is too
    // slow is stopped again, so that it cannot take the next one's stack.
    unsafe {
        apic::send_init(apic_id);
        starts_within(SIGNAL_TICKS);
        let started = [SIGNAL_TICKS, START_TICKS].into_iter().any(|ticks| {
            apic::send_startup(apic_id, (trampoline >> 12) as u8);
            starts_within(ticks)
        });
        if !started {
            apic::send_init(apic_id);
        }
        started
    }
}

/// Lets the CPUs look at the mailbox.
pub fn release(hypervisor: &'static Hypervisor, area: FirmwareArea) {
    RELEASE.call_once(|| (hypervisor, area));
}

/// Where `entry.s` brings each of the other CPUs.
pub extern "sysv64" fn main() -> ! {
    exceptions::install();
    let (cpu, apic_id) = (CpuId(STARTED.fetch_add(1, SeqCst)), apic::own_id());
    let (hypervisor, area) = loop {
        match RELEASE.get() {
            Some(release) => break release,
            None => spin_loop(),
        }
    };
    // SAFETY: the page is set aside for this, and every field is atomic.
    let mailbox = unsafe { &*RAM.pointer(area.mailbox).cast::<Mailbox>() };
    // dom0 writes the id before the command. The id is read first as well, or this CPU could
    // pair the command for the one before it with its own id, and answer before it is asked.
    while mailbox.apic_id.load(SeqCst) != apic_id || mailbox.command.load(SeqCst) != COMMAND_WAKE_UP
    {
        spin_loop();
    }
    let start = StartMode::Long { rip: mailbox.vector.load(SeqCst), cr3: area.page_tables };
    mailbox.command.store(0, SeqCst);
    crate::run_dom0(hypervisor, cpu, start)
}
