//! Makes a change of content in a real file.

use std::fs::File;
use std::io::{self, ErrorKind, IoSlice, Seek, SeekFrom};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::{ptr, thread};

use memmap2::{Mmap, MmapMut};
use rustix::fs::{FallocateFlags, copy_file_range, fallocate, sendfile};

use crate::change::{BLOCK, Change, Data, FIRST_STORE, Manner, Size, Storer};
use crate::operation::FILE_MODE;
use crate::queues::{Queues, Request, checked};
use crate::well::Well;

pub(crate) struct Writer<'a> {
    /// Where files can be made that have no name.
    pub directory: &'a Path,
    pub queues: &'a mut Queues,
    pub well: Option<&'a Well>,
    pub disk_may_fill: bool,
}

/// Opens a new file in `directory`, with no name.
pub(crate) fn temporary(directory: &Path) -> io::Result<File> {
    let mut options = File::options();
    options.read(true).write(true).mode(FILE_MODE).custom_flags(libc::O_TMPFILE).open(directory)
}

impl Writer<'_> {
    pub fn change(&mut self, path: &Path, change: &Change) -> io::Result<()> {
        let flags = match change {
            Change::Write(.., Manner::Append) => libc::O_APPEND,
            Change::Write(.., Manner::Sync) => libc::O_SYNC,
            Change::Write(.., Manner::DataSync) => libc::O_DSYNC,
            Change::Write(.., Manner::Direct) => libc::O_DIRECT,
            _ => 0,
        };
        let file = File::options().read(true).write(true).custom_flags(flags).open(path)?;
        let allocate = |mode, size, range: Range<usize>| {
            let mode = if size == Size::Kept { mode | FallocateFlags::KEEP_SIZE } else { mode };
            Ok(fallocate(&file, mode, range.start as u64, range.len() as u64)?)
        };
        match change.clone() {
            Change::Write(at, data, manner) => {
                let is_whole = self.write(&file, at, data, manner)? == data.len;
                if is_whole { Ok(()) } else { Err(ErrorKind::StorageFull.into()) }
            }
            Change::Store(at, data, storer) => {
                // To a store, a full disk says SIGBUS.
                if self.disk_may_fill {
                    allocate(FallocateFlags::empty(), Size::Grows, at..at + data.len)?;
                }
                self.store(&file, at, data, storer)
            }
            Change::Truncate(len) => file.set_len(len as u64),
            Change::PunchHole(range) => allocate(FallocateFlags::PUNCH_HOLE, Size::Kept, range),
            Change::ZeroRange(range, size) => allocate(FallocateFlags::ZERO_RANGE, size, range),
            Change::Allocate(range, size) => allocate(FallocateFlags::empty(), size, range),
            Change::Collapse(range) => allocate(FallocateFlags::COLLAPSE_RANGE, Size::Grows, range),
            Change::Insert(range) => allocate(FallocateFlags::INSERT_RANGE, Size::Grows, range),
        }
    }

    /// Returns how many bytes were written.
    fn write(
        &mut self,
        mut file: &File,
        at: usize,
        data: Data,
        manner: Manner,
    ) -> io::Result<usize> {
        let mut bytes = MmapMut::map_anon(data.len)?;
        data.fill(&mut bytes);
        let source =
            || temporary(self.directory).and_then(|it| it.write_all_at(&bytes, 0).map(|()| it));
        let in_two_pieces = |offset: usize| {
            let (head, tail) = bytes.split_at(data.len / 3);
            rustix::io::pwritev(file, &[IoSlice::new(head), IoSlice::new(tail)], offset as u64)
        };
        Ok(match manner {
            Manner::Plain | Manner::Sync | Manner::DataSync => in_two_pieces(at)?,
            // With O_APPEND, Linux ignores the offset.
            Manner::Append => in_two_pieces(0)?,
            Manner::Direct => file.write_at(&bytes, at as u64)?,
            // SAFETY: nobody else has the source.
            Manner::FromMapping => file.write_at(&unsafe { Mmap::map(&source()?)? }, at as u64)?,
            Manner::Aio => self.queues.aio(file, Request::Write(at, &bytes))?,
            Manner::Ring => self.queues.ring(file, Request::Write(at, &bytes))?,
            Manner::RingFixed => self.queues.write_fixed(file, at, &mut bytes)?,
            Manner::Splice => splice(&source()?, file, at, data.len)?,
            Manner::Sendfile => {
                file.seek(SeekFrom::Start(at as u64))?;
                sendfile(file, source()?, None, data.len)?
            }
            Manner::CopyFileRange => {
                copy_file_range(source()?, None, file, Some(&mut (at as u64)), data.len)?
            }
        })
    }

    fn store(&self, file: &File, at: usize, data: Data, storer: Storer) -> io::Result<()> {
        // SAFETY: nobody else changes the file while it is mapped.
        let mut map = unsafe { MmapMut::map_mut(file)? };
        let bytes = &mut map[at..][..data.len];
        match storer {
            Storer::Processor | Storer::SyncingProcessor => {
                bytes.fill(FIRST_STORE);
                // The second round then meets pages that the commit has write-protected.
                if data.seed.is_multiple_of(2) {
                    file.sync_data()?;
                }
                data.fill(bytes);
            }
            Storer::Kernel => {
                let source = data.to_vec();
                self.amid_commits(file, at, || write_own_memory(&source, bytes))?;
            }
            Storer::Device => {
                let well = self.well.ok_or(io::Error::other("there is no well"))?;
                self.amid_commits(file, at, || well.draw(data.seed, bytes))?;
            }
        }
        if storer == Storer::Processor { Ok(()) } else { map.flush_range(at, data.len) }
    }

    /// Has another thread sync meanwhile, so that commits find the pages pinned. Where `at` is
    /// decides whether it syncs the file itself, which also writes them back.
    fn amid_commits(
        &self,
        file: &File,
        at: usize,
        store: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<()> {
        let (directory, is_done) = (File::open(self.directory)?, AtomicBool::new(false));
        let synced = if (at / BLOCK).is_multiple_of(3) { file } else { &directory };
        thread::scope(|scope| {
            let syncer = scope.spawn(|| {
                while !is_done.load(Ordering::Relaxed) {
                    synced.sync_all()?;
                    thread::yield_now();
                }
                Ok(())
            });
            let stored = store();
            is_done.store(true, Ordering::Relaxed);
            stored.and(syncer.join().expect("syncing does not panic"))
        })
    }
}

fn write_own_memory(source: &[u8], target: &mut [u8]) -> io::Result<()> {
    let from = libc::iovec { iov_base: source.as_ptr().cast_mut().cast(), iov_len: source.len() };
    let to = libc::iovec { iov_base: target.as_mut_ptr().cast(), iov_len: target.len() };
    // SAFETY: the call reads `source` and writes `target`.
    let written = checked(unsafe { libc::process_vm_writev(libc::getpid(), &from, 1, &to, 1, 0) })?;
    if written == target.len() { Ok(()) } else { Err(ErrorKind::WriteZero.into()) }
}

/// Moves the start of `source` through a pipe. Returns how many bytes arrived.
fn splice(source: &File, target: &File, at: usize, len: usize) -> io::Result<usize> {
    let (outlet, inlet) = io::pipe()?;
    let transfer = |from: &dyn AsRawFd, to: &dyn AsRawFd, offset: *mut i64, len| {
        // SAFETY: `offset` is null, or points to a variable below.
        checked(unsafe {
            libc::splice(from.as_raw_fd(), ptr::null_mut(), to.as_raw_fd(), offset, len, 0)
        })
    };
    let mut end = at as i64;
    loop {
        let piped = transfer(source, &inlet, ptr::null_mut(), len)?;
        if piped == 0 || transfer(&outlet, target, &raw mut end, piped)? < piped {
            return Ok(end as usize - at);
        }
    }
}
