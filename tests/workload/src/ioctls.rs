//! The ioctls of ext4 for which BusyBox has no command.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::path::Path;

use rustix::fs::{IFlags, ioctl_getflags, ioctl_setflags};

use crate::change::BLOCK;
use crate::queues::checked;

const EXT4_IOC_SHUTDOWN: libc::Ioctl = 0x8004_587d;
const EXT4_IOC_RESIZE_FS: libc::Ioctl = 0x4008_6610;
pub(crate) const EXT4_IOC_CHECKPOINT: libc::Ioctl = 0x4004_662b;
const FITRIM: libc::Ioctl = 0xc018_5879;
const FIEMAP: libc::Ioctl = 0xc020_660b;
const FIBMAP: libc::Ioctl = 1;
pub(crate) const ALLOC_DA_BLKS: libc::Ioctl = 0x660c;
pub(crate) const PRECACHE_EXTENTS: libc::Ioctl = 0x6612;
pub(crate) const CLEAR_ES_CACHE: libc::Ioctl = 0x6628;
const PAGE_WORDS: usize = BLOCK / size_of::<u64>();

/// `words` are the start of the request's struct. The rest of it is zeros.
pub(crate) fn call(file: &File, request: libc::Ioctl, words: &mut [u64]) -> io::Result<()> {
    // Some requests go on past their nominal size, to an array. None of ours outgrows this.
    let mut page = [0; PAGE_WORDS];
    page[..words.len()].copy_from_slice(words);
    // SAFETY: the requests of this crate touch at most a page at the pointer, and follow no other
    // pointer than to a buffer that their caller has borrowed.
    checked(unsafe { libc::ioctl(file.as_raw_fd(), request, &raw mut page) })?;
    words.copy_from_slice(&page[..words.len()]);
    Ok(())
}

fn ioctl(mount_point: &Path, request: libc::Ioctl, argument: u64) -> io::Result<()> {
    // Only FITRIM looks past the first word: at the range's length, and the least run to trim.
    call(&File::open(mount_point)?, request, &mut [argument, u64::MAX, 0])
}

/// `flag` is one of `EXT4_GOING_FLAGS_*`.
pub fn shut_down(mount_point: &Path, flag: u64) -> io::Result<()> {
    ioctl(mount_point, EXT4_IOC_SHUTDOWN, flag)
}

pub fn resize(mount_point: &Path, blocks: u64) -> io::Result<()> {
    ioctl(mount_point, EXT4_IOC_RESIZE_FS, blocks)
}

/// Writes all that is committed home, and empties the journal.
pub fn checkpoint(mount_point: &Path) -> io::Result<()> {
    ioctl(mount_point, EXT4_IOC_CHECKPOINT, 0)
}

/// Has a file, or the files that are made in a directory, written in place, as `chattr +t` does.
pub fn set_in_place(path: &Path) -> io::Result<()> {
    let file = File::open(path)?;
    Ok(ioctl_setflags(&file, ioctl_getflags(&file)? | IFlags::NOTAIL)?)
}

/// Discards the free blocks, as `fstrim` does.
pub fn trim(mount_point: &Path) -> io::Result<()> {
    ioctl(mount_point, FITRIM, 0)
}

/// Sets a flag of `chattr` if it is clear, and clears it if it is set.
pub(crate) fn toggle(file: &File, flag: IFlags) -> io::Result<()> {
    Ok(ioctl_setflags(file, ioctl_getflags(file)? ^ flag)?)
}

/// The bytes of a file that have blocks, other than those that are only allocated ahead.
pub(crate) fn written_extents(file: &File) -> io::Result<Vec<Range<usize>>> {
    // `struct fiemap` and `struct fiemap_extent`, in words.
    const HEADER: usize = 4;
    const EXTENT: usize = 7;
    const ROOM: usize = 8;
    const FLAG_SYNC: u64 = 1;
    const EXTENT_UNWRITTEN: u64 = 0x800;
    let (mut written, mut end) = (Vec::new(), 0);
    loop {
        let mut words = [0; HEADER + ROOM * EXTENT];
        words[..HEADER].copy_from_slice(&[end, u64::MAX, FLAG_SYNC, ROOM as u64]);
        call(file, FIEMAP, &mut words)?;
        let count = (words[2] >> 32) as usize;
        for &[start, _, len, _, _, flags, _] in &words[HEADER..].as_chunks().0[..count] {
            end = start + len;
            written.extend((flags & EXTENT_UNWRITTEN == 0).then_some(start as usize..end as usize));
        }
        if count < ROOM {
            return Ok(written);
        }
    }
}

/// The same for the first `len` bytes, by the older call.
pub(crate) fn mapped_blocks(file: &File, len: usize) -> io::Result<Vec<Range<usize>>> {
    let mut mapped = Vec::new();
    for start in (0..len).step_by(BLOCK) {
        let mut block = [(start / BLOCK) as u64];
        call(file, FIBMAP, &mut block)?;
        mapped.extend((block != [0]).then_some(start..start + BLOCK));
    }
    Ok(mapped)
}
