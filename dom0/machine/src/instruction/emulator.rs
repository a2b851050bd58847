//! Fetches an instruction, decodes it and carries it out.
//!
//! Every method gives `None` for one that it does not know, and the guest then gets #GP.

use guest_abi::PAGE_SIZE;
use guest_abi::vcpu::Registers;
use iced_x86::{Decoder, DecoderError, DecoderOptions, Instruction, Mnemonic, OpKind, Register};

use super::operand;
use super::paging::Page;
use crate::board::Board;
use crate::{Segment, register};

const MAX_LEN: usize = 15;
const FLAG_DIRECTION: u64 = 1 << 10;

/// One vCPU's emulator.
pub struct Emulator<'a> {
    board: &'a Board,
    /// Where the last instruction was. The next is likely to be there too.
    code_page: Option<Page>,
}

impl<'a> Emulator<'a> {
    pub fn new(board: &'a Board) -> Self {
        Self { board, code_page: None }
    }

    /// Carries out the move at `rip`, whose memory operand is at the physical `address`.
    pub fn access(&mut self, registers: &mut Registers, address: u64) -> Option<()> {
        let instruction = self.fetch(registers)?;
        let signed = match instruction.mnemonic() {
            Mnemonic::Mov | Mnemonic::Movzx => false,
            Mnemonic::Movsx | Mnemonic::Movsxd => true,
            _ => return None,
        };
        let size = memory_size(&instruction)?;
        match (instruction.op0_kind(), instruction.op1_kind()) {
            (OpKind::Memory, source) => {
                let value = match source {
                    OpKind::Register => operand::get(registers, instruction.op1_register())?,
                    _ => instruction.try_immediate(1).ok()?,
                };
                self.board.write_memory(address, &value.to_le_bytes()[..size]);
            }
            (OpKind::Register, OpKind::Memory)
                if operand::is_general(instruction.op0_register()) =>
            {
                let mut data = [0; 8];
                self.board.read_memory(address, &mut data[..size]);
                if signed && data[size - 1] & 0x80 != 0 {
                    data[size..].fill(0xff);
                }
                operand::set(registers, instruction.op0_register(), register::value(&data))?;
            }
            _ => return None,
        }
        registers.rip = instruction.next_ip();
        Some(())
    }

    /// Moves one element for the `ins` or `outs` at `rip`. One with `rep` exits again for the next.
    ///
    /// Data segments are taken to start at 0, so this serves kernels with flat segments alone.
    pub fn string(&mut self, registers: &mut Registers, port: u16) -> Option<()> {
        use Mnemonic::{Insb, Insd, Insw, Outsb, Outsd, Outsw};
        let instruction = self.fetch(registers)?;
        let based = matches!(instruction.segment_prefix(), Register::FS | Register::GS);
        if based || registers.ring != 0 || registers.code_bits == 16 {
            return None;
        }
        let (input, memory) = match instruction.mnemonic() {
            Insb | Insw | Insd => (true, instruction.op0_kind()),
            Outsb | Outsw | Outsd => (false, instruction.op1_kind()),
            _ => return None,
        };
        let (pointer, counter) = match memory {
            OpKind::MemoryESRDI => (Register::RDI, Register::RCX),
            OpKind::MemoryESEDI => (Register::EDI, Register::ECX),
            OpKind::MemorySegRSI => (Register::RSI, Register::RCX),
            OpKind::MemorySegESI => (Register::ESI, Register::ECX),
            _ => return None,
        };
        let repeated = instruction.has_rep_prefix() || instruction.has_repne_prefix();
        let count = if repeated { operand::get(registers, counter)? } else { 1 };
        if count > 0 {
            let (linear, size) = (operand::get(registers, pointer)?, memory_size(&instruction)?);
            self.move_element(registers, port, linear, size, input)?;
            let down = registers.rflags & FLAG_DIRECTION != 0;
            let step = if down { -(size as i64) } else { size as i64 };
            operand::set(registers, pointer, linear.wrapping_add_signed(step))?;
            if repeated {
                operand::set(registers, counter, count - 1)?;
            }
        }
        if count <= 1 {
            registers.rip = instruction.next_ip();
        }
        Some(())
    }

    fn move_element(
        &self,
        registers: &Registers,
        port: u16,
        linear: u64,
        size: usize,
        input: bool,
    ) -> Option<()> {
        let guest = &self.board.guest;
        let mut element = [0; 4];
        let element = element.get_mut(..size)?;
        if input {
            self.board.read_port(port, element);
        }
        let (first, second) = element.split_at_mut(size.min(rest_of_page(linear)));
        for (linear, part) in [(linear.wrapping_add(first.len() as u64), second), (linear, first)] {
            if !part.is_empty() {
                let page = Page::find(guest, registers, linear)?;
                let segment = match input {
                    true if page.writable => Segment::write(page.address_of(linear), part),
                    true => return None,
                    false => Segment::read(page.address_of(linear), part),
                };
                guest.copy_one(segment).then_some(())?;
            }
        }
        if !input {
            self.board.write_port(port, element);
        }
        Some(())
    }

    /// Decodes the instruction at `rip`. The next page is read only if it reaches into that.
    fn fetch(&mut self, registers: &Registers) -> Option<Instruction> {
        let bits = registers.code_bits;
        let mut bytes = [0; MAX_LEN];
        let mut len = 0;
        while len < MAX_LEN {
            let offset = registers.rip.wrapping_add(len as u64);
            let linear = match bits {
                64 => offset,
                _ => registers.cs_base.wrapping_add(offset) & u64::from(u32::MAX),
            };
            let end = MAX_LEN.min(len + rest_of_page(linear));
            self.read_code(registers, linear, &mut bytes[len..end])?;
            len = end;

            let mut decoder =
                Decoder::try_with_ip(bits, &bytes[..len], registers.rip, DecoderOptions::NONE)
                    .ok()?;
            let instruction = decoder.decode();
            match decoder.last_error() {
                DecoderError::None => return Some(instruction),
                DecoderError::NoMoreBytes => {}
                _ => break,
            }
        }
        None
    }

    fn read_code(&mut self, registers: &Registers, linear: u64, bytes: &mut [u8]) -> Option<()> {
        let guest = &self.board.guest;
        if self.code_page.as_ref().is_some_and(|page| page.reread(guest, registers, linear, bytes))
        {
            return Some(());
        }
        let page = self.code_page.insert(Page::find(guest, registers, linear)?);
        guest.copy_one(Segment::read(page.address_of(linear), bytes)).then_some(())
    }
}

fn rest_of_page(address: u64) -> usize {
    (PAGE_SIZE - address % PAGE_SIZE) as usize
}

fn memory_size(instruction: &Instruction) -> Option<usize> {
    use iced_x86::MemorySize::*;
    match instruction.memory_size() {
        UInt8 | Int8 => Some(1),
        UInt16 | Int16 => Some(2),
        UInt32 | Int32 => Some(4),
        UInt64 | Int64 => Some(8),
        _ => None,
    }
}
