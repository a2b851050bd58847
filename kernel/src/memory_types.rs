//! The memory types that the firmware gave to machine addresses through the MTRRs.
//!
//! EPT replaces the MTRRs, so its entries must repeat them, and on either vendor a large page
//! must not span two types. See the Intel SDM, volume 3, "Memory Type Range Registers".

use crate::vendor::Host;
use alloc::vec::Vec;
use core::ops::Range;
use guest_abi::PAGE_SIZE;

const MSR_CAPABILITIES: u32 = 0xfe;
const MSR_FIRST_VARIABLE: u32 = 0x200;
const MSR_DEFAULT_TYPE: u32 = 0x2ff;
const FIXED_ENABLED: u64 = 1 << 10;
const ENABLED: u64 = 1 << 11;
const FIXED_END: u64 = 1 << 20;

/// Each fixed-range MSR holds eight types: (first MSR, first address, bytes per type).
const FIXED_RANGES: [(u32, u64, u64); 3] =
    [(0x268, 0xc_0000, 0x1000), (0x258, 0x8_0000, 0x4000), (0x250, 0, 0x1_0000)];

/// A type in the MTRRs' encoding, which is also EPT's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MemoryType(pub u8);

impl MemoryType {
    pub const UNCACHEABLE: Self = Self(0);
    pub const WRITE_THROUGH: Self = Self(4);
    pub const WRITE_BACK: Self = Self(6);

    /// The type of an address that two variable ranges cover.
    fn overlapped_by(self, other: Self) -> Self {
        match (self, other) {
            _ if self == other => self,
            (Self::WRITE_THROUGH, Self::WRITE_BACK) | (Self::WRITE_BACK, Self::WRITE_THROUGH) => {
                Self::WRITE_THROUGH
            }
            _ => Self::UNCACHEABLE,
        }
    }
}

/// The MTRRs as they were at boot.
pub struct MemoryTypes {
    default: MemoryType,
    /// The type of each page of the first MiB, if the fixed ranges are on.
    fixed: Vec<MemoryType>,
    /// (base, mask, type).
    variable: Vec<(u64, u64, MemoryType)>,
}

impl MemoryTypes {
    pub fn read(host: &dyn Host) -> Self {
        let msr = |number| host.read_msr(number).unwrap_or(0);
        let settings = msr(MSR_DEFAULT_TYPE);
        if settings & ENABLED == 0 {
            // No firmware leaves a real CPU so, with every address uncacheable. Some virtual
            // machines do, and mean that the page tables decide.
            return Self {
                default: MemoryType::WRITE_BACK,
                fixed: Vec::new(),
                variable: Vec::new(),
            };
        }
        let fixed_type = |address: u64| {
            let (first, start, step) = *FIXED_RANGES.iter().find(|range| range.1 <= address)?;
            let index = (address - start) / step;
            Some(MemoryType((msr(first + index as u32 / 8) >> (index % 8 * 8)) as u8 & 7))
        };
        let fixed_end = if settings & FIXED_ENABLED != 0 { FIXED_END } else { 0 };
        let variable_range = |index: u32| {
            let [base, mask] = [0, 1].map(|half| msr(MSR_FIRST_VARIABLE + 2 * index + half));
            (mask & ENABLED != 0).then_some((base, mask & !0xfff, MemoryType(base as u8)))
        };
        Self {
            default: MemoryType(settings as u8),
            fixed: (0..fixed_end).step_by(PAGE_SIZE as usize).filter_map(fixed_type).collect(),
            variable: (0..msr(MSR_CAPABILITIES) as u32 & 0xff).filter_map(variable_range).collect(),
        }
    }

    /// The type of a naturally aligned page, if all of it has the same one.
    pub fn of_page(&self, page: Range<u64>) -> Option<MemoryType> {
        let offset_bits = page.end - page.start - 1;
        if let Some(&fixed) = self.fixed.get((page.start / PAGE_SIZE) as usize) {
            return (offset_bits < PAGE_SIZE).then_some(fixed);
        }
        let mut found: Option<MemoryType> = None;
        for &(base, mask, kind) in &self.variable {
            if (page.start ^ base) & mask & !offset_bits == 0 {
                if mask & offset_bits != 0 {
                    return None;
                }
                found = Some(found.map_or(kind, |earlier| earlier.overlapped_by(kind)));
            }
        }
        Some(found.unwrap_or(self.default))
    }
}
