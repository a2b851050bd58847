//! Fake RAM, nested tables and TLB, which panic when the contract of [`Memory`] is broken.
//!
//! A frame's content is one number. Nothing here allocates after `new`, so the heap's meter sees
//! only the journals.

use guest_abi::PAGE_SIZE;
use guest_abi::control::Disk;
use guest_abi::journal::{Init, PROTECT_COPY, Protect};
use vm_journal::{Block, Commit, Error, GuestFrame, MachineFrame, Memory};

pub const DISK: Disk = Disk { domain: 0, disk: 3, flags: 0, reserved: 0, bytes: 1 << 50 };
/// The size of each file system that [`init`] opens.
pub const BLOCKS: u64 = 1 << 33;
const INTENT_DIRECTORY: u64 = 1 << 40;
const INTENT_PAGES: u32 = 8;
const INTENT_BITMAP: u64 = 2 << 40;

pub fn init(fs: u32, guaranteed: u64) -> Init {
    Init {
        version: guest_abi::ABI_VERSION,
        fs,
        disk: DISK.disk,
        block_size: PAGE_SIZE as u32,
        offset: u64::from(fs) * BLOCKS * PAGE_SIZE,
        blocks: BLOCKS,
        guaranteed,
        intent_directory: INTENT_DIRECTORY,
        intent_pages: INTENT_PAGES,
        flags: 0,
    }
}

/// A member of a protect set.
#[derive(Clone, Copy, Debug)]
pub struct Entry {
    pub block: u64,
    pub page: u64,
    pub copy: bool,
}

pub fn commit_of(protects: &[Entry], releases: &[u64]) -> Commit {
    let mut commit = Commit::default();
    for entry in protects {
        let page = entry.page * PAGE_SIZE + if entry.copy { PROTECT_COPY } else { 0 };
        commit.push_protect(Protect { block: entry.block, page }).unwrap();
    }
    releases.iter().for_each(|&block| commit.push_release(Block(block)).unwrap());
    commit
}

#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Owner {
    Guest,
    Pool,
    Journal,
}

#[derive(Clone, Copy, Default)]
pub struct Page {
    pub protected: bool,
    pub intent: bool,
    /// The worst case: some CPU caches the mapping of every page that is writable.
    pub writable_in_tlb: bool,
    split: bool,
}

/// Guest page `n` is machine frame `n`, and the pool's frames come after the guest's.
#[derive(Clone)]
pub struct Machine {
    pub pages: Vec<Page>,
    pub content: Vec<u64>,
    pub owners: Vec<Owner>,
    pool: Vec<MachineFrame>,
    /// Frames that can still be promised.
    pub unpromised: u64,
    /// Promises not yet spent.
    pub promised: u64,
    pub can_split: bool,
    pub flushes: u64,
    pub protects: u64,
    pub copies: u64,
}

impl Machine {
    pub fn new(pages: u64, pool_frames: u64) -> Self {
        let frames = 0..pages + pool_frames;
        let mut pool = Vec::with_capacity(frames.end as usize);
        pool.extend((pages..frames.end).map(MachineFrame));
        Self {
            pages: vec![Page { writable_in_tlb: true, ..Page::default() }; pages as usize],
            content: frames.clone().collect(),
            owners: frames.map(|n| if n < pages { Owner::Guest } else { Owner::Pool }).collect(),
            pool,
            unpromised: pool_frames,
            promised: 0,
            can_split: true,
            flushes: 0,
            protects: 0,
            copies: 0,
        }
    }

    /// The guest's store. Returns false if it faults.
    pub fn write(&mut self, page: u64, value: u64) -> bool {
        let allowed = self.pages[page as usize].writable_in_tlb;
        if allowed {
            self.content[page as usize] = value;
        }
        allowed
    }

    /// The frames that journals own or have been promised.
    pub fn charged(&self) -> u64 {
        self.promised + self.owners.iter().filter(|&&owner| owner == Owner::Journal).count() as u64
    }

    fn pass(&mut self, frame: u64, from: Owner, to: Owner) {
        assert_eq!(std::mem::replace(&mut self.owners[frame as usize], to), from, "frame {frame}");
    }

    fn spend(&mut self, promises: u64) {
        self.promised = self.promised.checked_sub(promises).expect("that was never promised");
    }
}

impl Memory for Machine {
    fn promise(&mut self, frames: u64) -> Result<(), Error> {
        self.unpromised = self.unpromised.checked_sub(frames).ok_or(Error::NoMemory)?;
        self.promised += frames;
        Ok(())
    }

    fn withdraw(&mut self, frames: u64) {
        self.spend(frames);
        self.unpromised += frames;
    }

    fn prepare(&mut self, page: GuestFrame, in_place: bool) -> Result<(), Error> {
        let page = self.pages.get_mut(page.0 as usize).ok_or(Error::BadAddress)?;
        if in_place && !self.can_split {
            return Err(Error::NoMemory);
        }
        page.split |= in_place;
        Ok(())
    }

    fn is_protected(&self, page: GuestFrame) -> bool {
        self.pages[page.0 as usize].protected
    }

    fn protect(&mut self, page: GuestFrame) -> MachineFrame {
        let state = &mut self.pages[page.0 as usize];
        assert!(state.split && !state.protected);
        state.protected = true;
        self.protects += 1;
        MachineFrame(page.0)
    }

    fn unprotect(&mut self, page: GuestFrame) {
        let page = &mut self.pages[page.0 as usize];
        assert!(page.protected);
        (page.protected, page.writable_in_tlb) = (false, true);
    }

    fn flush(&mut self) {
        self.pages.iter_mut().for_each(|page| page.writable_in_tlb = !page.protected);
        self.flushes += 1;
    }

    fn allocate(&mut self) -> MachineFrame {
        self.spend(1);
        let frame = self.pool.pop().unwrap();
        self.pass(frame.0, Owner::Pool, Owner::Journal);
        frame
    }

    fn free(&mut self, frame: MachineFrame) {
        self.pass(frame.0, Owner::Journal, Owner::Pool);
        self.content[frame.0 as usize] = u64::MAX;
        self.pool.push(frame);
        self.promised += 1;
    }

    fn copy(&mut self, from: GuestFrame, to: MachineFrame) {
        assert_eq!(self.owners[from.0 as usize], Owner::Guest);
        assert_eq!(self.owners[to.0 as usize], Owner::Journal);
        self.content[to.0 as usize] = self.content[from.0 as usize];
        self.copies += 1;
    }

    fn retain(&mut self, page: GuestFrame) {
        assert!(std::mem::take(&mut self.pages[page.0 as usize].protected));
        self.spend(1);
        self.pass(page.0, Owner::Guest, Owner::Journal);
    }

    fn read_u64(&self, address: u64) -> Option<u64> {
        assert!(address.is_multiple_of(8));
        let pages = u64::from(INTENT_PAGES);
        if (INTENT_DIRECTORY..INTENT_DIRECTORY + 8 * pages).contains(&address) {
            return Some(INTENT_BITMAP + (address - INTENT_DIRECTORY) / 8 * PAGE_SIZE);
        }
        let offset = address.checked_sub(INTENT_BITMAP).filter(|&at| at < pages * PAGE_SIZE)?;
        let word = self.pages.iter().skip(offset as usize * 8).take(64).rev();
        Some(word.fold(0, |word, page| word << 1 | u64::from(page.intent)))
    }
}
