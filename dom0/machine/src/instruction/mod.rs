//! Carries out the instructions by which a guest reaches a device and that the CPU does not
//! decode for us: plain moves to and from device memory, and `ins` and `outs`.

mod emulator;
mod operand;
mod paging;

pub use emulator::Emulator;
