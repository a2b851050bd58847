//! Walks a guest's page tables, in any paging mode (Intel SDM volume 3, "Paging").

use guest_abi::PAGE_SIZE;
use guest_abi::vcpu::Registers;
use zerocopy::IntoBytes;

use crate::Segment;
use crate::guest::Guest;

const CR0_PAGING: u64 = 1 << 31;
const CR4_LARGE_PAGES: u64 = 1 << 4;
const CR4_PAE: u64 = 1 << 5;
const CR4_FIVE_LEVELS: u64 = 1 << 12;
const EFER_LONG_MODE_ACTIVE: u64 = 1 << 10;

const PRESENT: u64 = 1 << 0;
const WRITABLE: u64 = 1 << 1;
const LARGE: u64 = 1 << 7;
const FRAME: u64 = 0x000f_ffff_ffff_f000;

/// The shape of the tables in one paging mode.
#[derive(Clone, Copy, PartialEq)]
struct Mode {
    root: u64,
    levels: u32,
    entry_size: usize,
    large_pages: bool,
    /// The top level of PAE paging has no permission bits.
    plain_root: bool,
}

impl Mode {
    fn of(&Registers { cr0, cr3, cr4, efer, .. }: &Registers) -> Option<Self> {
        let long = Self {
            root: cr3 & FRAME,
            levels: 4,
            entry_size: 8,
            large_pages: true,
            plain_root: false,
        };
        if cr0 & CR0_PAGING == 0 {
            None
        } else if efer & EFER_LONG_MODE_ACTIVE != 0 {
            Some(Self { levels: if cr4 & CR4_FIVE_LEVELS != 0 { 5 } else { 4 }, ..long })
        } else if cr4 & CR4_PAE != 0 {
            Some(Self { root: cr3 & 0xffff_ffe0, levels: 3, plain_root: true, ..long })
        } else {
            Some(Self { levels: 2, entry_size: 4, large_pages: cr4 & CR4_LARGE_PAGES != 0, ..long })
        }
    }
}

/// The page, of any size, that a walk found, and the entries that led there.
pub struct Page {
    mode: Option<Mode>,
    linear: u64,
    physical: u64,
    size: u64,
    pub writable: bool,
    /// The address and value of each entry.
    path: Vec<(u64, u64)>,
}

impl Page {
    /// Finds the page that holds `linear`, with one copy for each level.
    pub fn find(guest: &Guest, registers: &Registers, linear: u64) -> Option<Self> {
        let (mode, start) = (Mode::of(registers), linear - linear % PAGE_SIZE);
        let path = Vec::new();
        let mut page =
            Self { mode, linear: start, physical: start, size: PAGE_SIZE, writable: true, path };
        let Some(mode) = mode else { return Some(page) };
        let entries = PAGE_SIZE / mode.entry_size as u64;
        page.physical = mode.root;
        for level in (0..mode.levels).rev() {
            page.size = PAGE_SIZE * entries.pow(level);
            let address = page.physical + linear / page.size % entries * mode.entry_size as u64;
            let mut entry = 0u64;
            let bytes = &mut entry.as_mut_bytes()[..mode.entry_size];
            if !guest.copy_one(Segment::read(address, bytes)) || entry & PRESENT == 0 {
                return None;
            }
            page.path.push((address, entry));
            page.writable &= entry & WRITABLE != 0 || (mode.plain_root && level == mode.levels - 1);
            page.physical = entry & FRAME;
            if level > 0 && mode.large_pages && entry & LARGE != 0 {
                break;
            }
        }
        page.linear = linear - linear % page.size;
        page.physical -= page.physical % page.size;
        Some(page)
    }

    /// The physical address of `linear`, which is in the page.
    pub fn address_of(&self, linear: u64) -> u64 {
        self.physical + linear % self.size
    }

    /// Reads from `linear` if the tables still lead to this page, and says whether they do. One
    /// batch fetches the bytes and the entries that vouch for them.
    pub fn reread(
        &self,
        guest: &Guest,
        registers: &Registers,
        linear: u64,
        bytes: &mut [u8],
    ) -> bool {
        if self.mode != Mode::of(registers) || linear.wrapping_sub(self.linear) >= self.size {
            return false;
        }
        let entry_size = self.mode.map_or(0, |mode| mode.entry_size);
        let mut now: Vec<_> = self.path.iter().map(|&(address, _)| (address, 0u64)).collect();
        let entries = now.iter_mut().map(|(address, entry)| {
            Segment::read(*address, &mut entry.as_mut_bytes()[..entry_size])
        });
        let mut batch: Vec<_> =
            entries.chain([Segment::read(self.address_of(linear), bytes)]).collect();
        guest.copy(&mut batch).is_ok()
            && batch.iter().all(|part| part.error.is_none())
            && now == self.path
    }
}
