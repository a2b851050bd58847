//! Settles what each kind of vCPU may do without an exit, from what this CPU's capability MSRs
//! allow: Intel SDM, volume 3, "VM-Execution Control Fields" and appendix A.

use crate::hardware::has_bit;
use crate::vendor::{Host, Role};
use bitflags::bitflags;

pub const MSR_BASIC: u32 = 0x480;
const BASIC_HAS_TRUE_CONTROLS: u32 = 55;
/// The capabilities of the pin, primary, exit and entry controls follow one another. The "true"
/// ones let CR3 be accessed without an exit.
const MSR_FIRST_TRUE_CONTROLS: u32 = 0x48d;
const MSR_PRIMARY: u32 = 0x482;
const MSR_SECONDARY: u32 = 0x48b;
const MSR_MISC: u32 = 0x485;

bitflags! {
    #[derive(Clone, Copy)]
    struct Pin: u32 {
        const INTERRUPT_EXITS = 1 << 0;
        const NMI_EXITS = 1 << 3;
        const VIRTUAL_NMIS = 1 << 5;
        const PREEMPTION_TIMER = 1 << 6;
    }

    #[derive(Clone, Copy)]
    pub struct Primary: u32 {
        const INTERRUPT_WINDOW = 1 << 2;
        const HLT_EXITS = 1 << 7;
        const MWAIT_EXITS = 1 << 10;
        const RDPMC_EXITS = 1 << 11;
        const CR8_LOAD_EXITS = 1 << 19;
        const CR8_STORE_EXITS = 1 << 20;
        const NMI_WINDOW = 1 << 22;
        const ALL_IO_EXITS = 1 << 24;
        const MSR_BITMAP = 1 << 28;
        const MONITOR_EXITS = 1 << 29;
        const PAUSE_EXITS = 1 << 30;
        const SECONDARY = 1 << 31;
    }

    #[derive(Clone, Copy)]
    pub struct Secondary: u32 {
        const EPT = 1 << 1;
        const RDTSCP = 1 << 3;
        const VPID = 1 << 5;
        const WBINVD_EXITS = 1 << 6;
        const UNRESTRICTED_GUEST = 1 << 7;
        const PAUSE_LOOP_EXITS = 1 << 10;
        const INVPCID = 1 << 12;
        const XSAVES = 1 << 20;
        const USER_WAIT = 1 << 26;
        /// Exit if the CPU goes too long without a point at which it could take an interrupt.
        const NOTIFY_EXITS = 1 << 31;
    }

    #[derive(Clone, Copy)]
    struct OnExit: u32 {
        const SAVE_DEBUG = 1 << 2;
        const HOST_64_BIT = 1 << 9;
        const SAVE_PAT = 1 << 18;
        const LOAD_PAT = 1 << 19;
        const SAVE_EFER = 1 << 20;
        const LOAD_EFER = 1 << 21;
    }

    #[derive(Clone, Copy)]
    pub struct OnEntry: u32 {
        const LOAD_DEBUG = 1 << 2;
        /// Each exit sets this from the vCPU's EFER.LMA.
        const LONG_MODE = 1 << 9;
        const LOAD_PAT = 1 << 14;
        const LOAD_EFER = 1 << 15;
    }
}

impl Primary {
    /// The instructions by which a CPU can be parked.
    pub const WAITING_EXITS: Self =
        Self::HLT_EXITS.union(Self::PAUSE_EXITS).union(Self::MWAIT_EXITS).union(Self::ALL_IO_EXITS);
}

/// The five control fields of one kind of vCPU.
#[derive(Clone, Copy)]
pub struct Controls {
    pub pin: u32,
    pub primary: u32,
    pub secondary: Secondary,
    pub on_exit: u32,
    pub on_entry: u32,
    /// The preemption timer counts once in `1 << timer_shift` ticks of the TSC. `None`: it is off.
    pub timer_shift: Option<u32>,
}

impl Controls {
    pub fn negotiate(host: &dyn Host, role: Role) -> Result<Self, &'static str> {
        const TOO_OLD: &str = "this CPU's VT-x lacks controls that Holdfast needs";
        let read = |msr| host.read_msr(msr).unwrap_or(0);
        let has_secondary = has_bit(read(MSR_PRIMARY), 63);
        let offered = if has_secondary { (read(MSR_SECONDARY) >> 32) as u32 } else { 0 };
        let offered = Secondary::from_bits_truncate(offered);
        if !offered.contains(Secondary::EPT) {
            return Err("this CPU has VT-x but no nested paging (EPT)");
        }
        if !offered.contains(Secondary::UNRESTRICTED_GUEST) {
            return Err("this CPU has VT-x but no unrestricted guests");
        }
        if !has_bit(read(MSR_BASIC), BASIC_HAS_TRUE_CONTROLS) {
            return Err(TOO_OLD);
        }
        // A capability MSR has the bits that must be set, and then those that may be.
        let settle = |index: u32, needed: u32, needed_at_times: u32| {
            let capability = read(MSR_FIRST_TRUE_CONTROLS + index);
            let possible = (needed | needed_at_times) & !(capability >> 32) as u32 == 0;
            possible.then_some(needed | capability as u32).ok_or(TOO_OLD)
        };
        let windows = Primary::INTERRUPT_WINDOW | Primary::NMI_WINDOW;
        let at_times = windows | Primary::WAITING_EXITS;
        // Guests own no port and no counter, so every such access exits.
        let (mut pin, primary, unwanted) = match role {
            Role::Guest => (
                Pin::all(),
                !(windows | Primary::PAUSE_EXITS),
                Secondary::XSAVES | Secondary::USER_WAIT,
            ),
            Role::Dom0 => (
                Pin::NMI_EXITS | Pin::VIRTUAL_NMIS,
                Primary::MSR_BITMAP | Primary::SECONDARY,
                Secondary::WBINVD_EXITS | Secondary::PAUSE_LOOP_EXITS | Secondary::NOTIFY_EXITS,
            ),
        };
        if settle(0, Pin::PREEMPTION_TIMER.bits(), 0).is_err() {
            pin -= Pin::PREEMPTION_TIMER;
        }
        Ok(Self {
            timer_shift: pin.contains(Pin::PREEMPTION_TIMER).then(|| read(MSR_MISC) as u32 & 0x1f),
            pin: settle(0, pin.bits(), 0)?,
            primary: settle(1, primary.bits(), at_times.bits())?,
            secondary: offered - unwanted,
            on_exit: settle(2, OnExit::all().bits(), 0)?,
            on_entry: settle(3, (!OnEntry::LONG_MODE).bits(), OnEntry::LONG_MODE.bits())?,
        })
    }
}
