//! dom0's second CPU. It sleeps, but for running one vCPU when a test asks it to.

use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::SeqCst};

use guest_abi::CALL_VERSION;
use guest_abi::control::CONTROL_RUN_VCPU;
use guest_abi::vcpu::{EXIT_YIELD, Run};
use x86_64::registers::model_specific::{Efer, EferFlags};

use super::Guest;
use crate::cpu::{self, apic, traps};
use crate::hypercall::{self, control};
use crate::ram;

/// Its id in both emulators.
pub const APIC_ID: u64 = 1;
const POKE_VECTOR: u64 = 0xd0;

static STARTED: AtomicBool = AtomicBool::new(false);
/// The domain whose vCPU it runs, or 0.
static DOMAIN: AtomicU32 = AtomicU32::new(0);
static VCPU: AtomicU32 = AtomicU32::new(0);
static EXIT: AtomicU32 = AtomicU32::new(0);
/// An address to read before it parks itself. It is 0 again once the CPU is back.
static LAST_READ: AtomicU64 = AtomicU64::new(0);
static PARKED: AtomicBool = AtomicBool::new(false);

/// Wakes the CPU through the mailbox. The hypervisor's MADT is the XSDT's last table, and names
/// the mailbox last.
pub fn start(rsdp: u64) {
    unsafe extern "C" {
        static woken_entry: u8;
    }
    // SAFETY: the tables and the mailbox are outside all that Rust owns, and laid out so.
    unsafe {
        let read = |address: u64| (address as *const u64).read_unaligned();
        let last_address = |table: u64| read(table + (read(table) >> 32) - 8);
        let mailbox = last_address(last_address(read(rsdp + 24))) as *mut u32;
        mailbox.add(1).write_volatile(APIC_ID as u32);
        mailbox.add(2).write_volatile(&raw const woken_entry as u32);
        mailbox.write_volatile(1);
    }
    while !STARTED.load(SeqCst) {
        core::hint::spin_loop();
    }
}

pub extern "C" fn main() -> ! {
    traps::install();
    apic::enable();
    assert!(Efer::read().contains(EferFlags::NO_EXECUTE_ENABLE), "Linux counts on it");
    STARTED.store(true, SeqCst);
    loop {
        hypercall::call(CALL_VERSION, 0, &mut ()).unwrap();
        if let address @ 1.. = LAST_READ.load(SeqCst) {
            ram::read(address);
            PARKED.store(true, SeqCst);
            while PARKED.load(SeqCst) {
                x86_64::instructions::hlt();
            }
            LAST_READ.store(0, SeqCst);
        }
        let (domain, vcpu) = (DOMAIN.load(SeqCst), VCPU.load(SeqCst));
        if domain == 0 {
            cpu::halt();
            continue;
        }
        // It sets no timer, so only an interrupt from the first CPU brings it out of the guest.
        let mut run = Run { domain, vcpu, ..Run::default() };
        control(CONTROL_RUN_VCPU, &mut run).unwrap();
        cpu::let_interrupts_in();
        if run.exit != EXIT_YIELD {
            EXIT.store(run.exit, SeqCst);
            DOMAIN.store(0, SeqCst);
        }
    }
}

/// Makes it visit the hypervisor, and so drop its old mappings.
pub fn poke() {
    apic::send(APIC_ID, POKE_VECTOR);
}

/// Has it read `address` and then halt with interrupts off, as Linux parks a CPU, during `work`.
pub fn while_parked(address: u64, work: impl FnOnce()) {
    LAST_READ.store(address, SeqCst);
    poke();
    while !PARKED.load(SeqCst) {
        core::hint::spin_loop();
    }
    work();
    PARKED.store(false, SeqCst);
    // An NMI that comes just before the `hlt` does not end it.
    while LAST_READ.load(SeqCst) != 0 {
        apic::send(APIC_ID, apic::IPI_NMI);
        cpu::spin_until(cpu::now() + 1_000_000);
    }
}

/// Has it run a vCPU until an exit other than `EXIT_YIELD`.
pub fn run(guest: &Guest, vcpu: u32) {
    VCPU.store(vcpu, SeqCst);
    assert_eq!(DOMAIN.swap(guest.id, SeqCst), 0);
    poke();
}

/// Waits until it runs no vCPU, and returns the last exit.
pub fn wait() -> u32 {
    while DOMAIN.load(SeqCst) != 0 {
        core::hint::spin_loop();
    }
    EXIT.load(SeqCst)
}
