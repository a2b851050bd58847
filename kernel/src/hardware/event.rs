//! The encoding of an event, which AMD's EVENTINJ and Intel's interruption information share.

use crate::vendor::Event;

const KIND_INTERRUPT: u32 = 0;
const KIND_NMI: u32 = 2;
const KIND_EXCEPTION: u32 = 3;
const HAS_ERROR_CODE: u32 = 1 << 11;
const VALID: u32 = 1 << 31;

const BREAKPOINT: u8 = 3;
const OVERFLOW: u8 = 4;

/// The information word and the error code. Real mode has no error codes.
pub fn encode(event: Option<Event>, protected_mode: bool) -> (u32, u32) {
    let (kind, vector, error_code) = match event {
        None => return (0, 0),
        Some(Event::Interrupt(vector)) => (KIND_INTERRUPT, vector, None),
        Some(Event::Nmi) => (KIND_NMI, 2, None),
        Some(Event::Exception { vector, error_code }) => (KIND_EXCEPTION, vector, error_code),
    };
    let error_code = error_code.filter(|_| protected_mode);
    let flags = VALID | error_code.map_or(0, |_| HAS_ERROR_CODE);
    (flags | (kind << 8) | u32::from(vector), error_code.unwrap_or(0))
}

/// The event to deliver again. One that an instruction raised (`int`, `int3`, `into`) needs no
/// such help: RIP still points at the instruction.
pub fn decode(information: u32, error_code: u32) -> Option<Event> {
    let vector = information as u8;
    match ((information >> 8) & 7, vector) {
        _ if information & VALID == 0 => None,
        // QEMU reports interrupts and NMIs as exceptions, and then refuses them as such.
        (KIND_INTERRUPT, _) | (KIND_EXCEPTION, 32..) => Some(Event::Interrupt(vector)),
        (KIND_NMI, _) | (KIND_EXCEPTION, 2) => Some(Event::Nmi),
        (KIND_EXCEPTION, BREAKPOINT | OVERFLOW) => None,
        (KIND_EXCEPTION, _) => {
            let error_code = (information & HAS_ERROR_CODE != 0).then_some(error_code);
            Some(Event::Exception { vector, error_code })
        }
        _ => None,
    }
}
