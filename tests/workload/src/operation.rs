//! The things that can be done to a file: to a real one, and to its model.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, IoSlice};
use std::ops::Range;
use std::path::Path;

use memmap2::MmapMut;
use rustix::fs::{Advice, FallocateFlags, fadvise, fallocate};

/// The largest write that `data=vma` promises to commit whole.
pub const ATOMIC_WRITE: usize = 64 << 10;

/// Each file's name and content.
pub type Files = BTreeMap<String, Vec<u8>>;

#[derive(Clone, Debug)]
pub struct Operation {
    pub file: String,
    pub action: Action,
}

#[derive(Clone, Debug)]
pub enum Action {
    Create,
    /// One `pwritev` of two pieces. The number seeds the data.
    Write(Range<usize>, u64),
    /// Stores through a shared mapping.
    Store(Range<usize>, u64),
    Truncate(usize),
    PunchHole(Range<usize>),
    ZeroRange(Range<usize>),
    Allocate(Range<usize>),
    Collapse(Range<usize>),
    Rename(String),
    Unlink,
    Fsync,
    /// Starts writeback, and drops the clean pages.
    Evict,
}

fn data(len: usize, seed: u64) -> Vec<u8> {
    let mut data = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut data);
    data
}

/// The bytes of a file, which grows to hold them.
fn reach<'a>(content: &'a mut Vec<u8>, range: &Range<usize>) -> &'a mut [u8] {
    content.resize(content.len().max(range.end), 0);
    &mut content[range.clone()]
}

impl Operation {
    /// Whether a crash leaves either all of it or none.
    pub fn is_atomic(&self) -> bool {
        use Action::*;
        match &self.action {
            Write(range, _) => range.len() <= ATOMIC_WRITE,
            Create | Truncate(_) | Rename(_) | Unlink | Fsync | Evict => true,
            Store(..) | PunchHole(_) | ZeroRange(_) | Allocate(_) | Collapse(_) => false,
        }
    }

    pub fn apply_to_model(&self, files: &mut Files) {
        let mut content = files.remove(&self.file).unwrap_or_default();
        let mut name = &self.file;
        match &self.action {
            Action::Write(range, seed) | Action::Store(range, seed) => {
                reach(&mut content, range).copy_from_slice(&data(range.len(), *seed));
            }
            Action::Truncate(len) => content.resize(*len, 0),
            Action::PunchHole(range) | Action::ZeroRange(range) => {
                reach(&mut content, range).fill(0);
            }
            Action::Allocate(range) => _ = reach(&mut content, range),
            Action::Collapse(range) => _ = content.drain(range.clone()),
            Action::Rename(new) => name = new,
            Action::Unlink => return,
            Action::Create | Action::Fsync | Action::Evict => {}
        }
        files.insert(name.clone(), content);
    }

    pub fn apply(&self, directory: &Path) -> io::Result<()> {
        let path = directory.join(&self.file);
        let create = matches!(self.action, Action::Create);
        let file = File::options().read(true).write(true).create_new(create).open(&path)?;
        let allocate = |flags, range: &Range<usize>| {
            Ok(fallocate(&file, flags, range.start as u64, range.len() as u64)?)
        };
        match &self.action {
            Action::Create => Ok(()),
            Action::Write(range, seed) => {
                let data = data(range.len(), *seed);
                let (head, tail) = data.split_at(data.len() / 3);
                let pieces = [IoSlice::new(head), IoSlice::new(tail)];
                let written = rustix::io::pwritev(&file, &pieces, range.start as u64)?;
                if written == data.len() { Ok(()) } else { Err(io::ErrorKind::WriteZero.into()) }
            }
            Action::Store(range, seed) => {
                // SAFETY: nobody else changes the file while it is mapped.
                let mut map = unsafe { MmapMut::map_mut(&file)? };
                // The second round meets pages that the commit has write-protected.
                map[range.clone()].fill(1);
                if seed % 2 == 0 {
                    file.sync_data()?;
                }
                map[range.clone()].copy_from_slice(&data(range.len(), *seed));
                Ok(())
            }
            Action::Truncate(len) => file.set_len(*len as u64),
            Action::PunchHole(range) => {
                allocate(FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, range)
            }
            Action::ZeroRange(range) => allocate(FallocateFlags::ZERO_RANGE, range),
            Action::Allocate(range) => allocate(FallocateFlags::empty(), range),
            Action::Collapse(range) => allocate(FallocateFlags::COLLAPSE_RANGE, range),
            Action::Rename(new) => fs::rename(path, directory.join(new)),
            Action::Unlink => fs::remove_file(path),
            Action::Fsync => file.sync_all(),
            Action::Evict => Ok(fadvise(&file, 0, None, Advice::DontNeed)?),
        }
    }
}
