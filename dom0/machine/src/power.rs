//! The ways in which a guest powers off or resets.

use crate::StopReason;
use crate::layout::{KEYBOARD_COMMAND_PORT, RESET_PORT, SLEEP_PORT};

/// The sleep type that the DSDT gives for S5, soft off.
pub const SLEEP_TYPE_OFF: u8 = 5;
/// The sleep control register holds the type in bits 2 to 4, and an enable bit (ACPI 4.8.3.7).
const SLEEP_MASK: u8 = 0b11_1100;
const SLEEP_OFF: u8 = 1 << 5 | SLEEP_TYPE_OFF << 2;
/// The bit of the reset control register that starts a reset.
pub const RESET_CPU: u8 = 1 << 2;
const KEYBOARD_PULSE_RESET: u8 = 0xfe;

/// Real-mode code for the reset vector: `mov al, 0xfe; out 0x64, al; jmp $`.
///
/// On hardware-reduced ACPI without UEFI, Linux reboots by jumping there.
pub const RESET_CODE: [u8; 6] =
    [0xb0, KEYBOARD_PULSE_RESET, 0xe6, KEYBOARD_COMMAND_PORT as u8, 0xeb, 0xfe];

/// What writing `value` to `port` asks for.
pub fn request(port: u16, value: u8) -> Option<StopReason> {
    match port {
        SLEEP_PORT if value & SLEEP_MASK == SLEEP_OFF => Some(StopReason::PowerOff),
        RESET_PORT if value & RESET_CPU != 0 => Some(StopReason::Reset),
        KEYBOARD_COMMAND_PORT if value == KEYBOARD_PULSE_RESET => Some(StopReason::Reset),
        _ => None,
    }
}
