//! The ways to read a real file, and to move its pages about before that.

use std::ffi::CString;
use std::fs::File;
use std::io::{self, Read, Seek};
use std::ops::Range;
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use memmap2::{Mmap, MmapMut, MmapOptions};
use rustix::fs::{Advice, MemfdFlags, SeekFrom, fadvise, memfd_create, seek, sendfile};
use rustix::io::Errno;

use crate::change::BLOCK;
use crate::ioctls;
use crate::operation::{Hint, Reader};
use crate::queues::{Queues, Request, checked};

pub(crate) fn hint(path: &Path, hint: Hint) -> io::Result<()> {
    let file = File::open(path)?;
    match hint {
        Hint::Evict => fadvise(file, 0, None, Advice::DontNeed)?,
        Hint::Readahead => {
            fadvise(&file, 0, None, Advice::DontNeed)?;
            fadvise(file, 0, None, Advice::WillNeed)?;
        }
        Hint::PageOut => {
            // SAFETY: nobody changes the file while it is mapped.
            let map = unsafe { Mmap::map(&file)? };
            map.advise(memmap2::Advice::PopulateRead)?;
            // SAFETY: reclaim changes no byte of a mapping.
            checked(unsafe {
                libc::madvise(map.as_ptr().cast_mut().cast(), map.len(), libc::MADV_PAGEOUT)
            })?;
        }
        Hint::SyncFileRange(flags) => {
            // SAFETY: the call touches no memory.
            checked(unsafe { libc::sync_file_range(file.as_raw_fd(), 0, 0, flags) })?;
        }
        Hint::Ioctl(request) => ioctls::call(&file, request, &mut [])?,
    }
    Ok(())
}

/// All of a file that is not empty.
pub(crate) fn read(path: &Path, reader: Reader, queues: &mut Queues) -> io::Result<Vec<u8>> {
    let flags = if let Reader::Direct = reader { libc::O_DIRECT } else { 0 };
    let file = File::options().read(true).custom_flags(flags).open(path)?;
    let len = file.metadata()?.len() as usize;
    // There is room to see a read go past the end.
    let mut buffer = MmapMut::map_anon((len + 1).next_multiple_of(BLOCK))?;
    let got = match reader {
        Reader::Direct => file.read_at(&mut buffer, 0)?,
        Reader::Aio => queues.aio(&file, Request::Read(&mut buffer))?,
        Reader::Ring => queues.ring(&file, Request::Read(&mut buffer))?,
        // SAFETY: nobody changes the file while it is mapped.
        Reader::Mapping => return Ok(unsafe { Mmap::map(&file)? }.to_vec()),
        Reader::PrivateMapping => {
            // SAFETY: likewise.
            let mut map = unsafe { MmapOptions::new().map_copy(&file)? };
            map.iter_mut().step_by(BLOCK).for_each(|byte| *byte = !*byte);
            file.read_at(&mut buffer, 0)?
        }
        Reader::Sendfile => {
            let mut copy = File::from(memfd_create("copy", MemfdFlags::CLOEXEC)?);
            while sendfile(&copy, &file, None, buffer.len())? > 0 {}
            copy.rewind()?;
            copy.read(&mut buffer)?
        }
        Reader::Handle => reopen_by_handle(&file)?.read(&mut buffer)?,
        Reader::Seek => return read_only(&file, len, sought_data(&file)?),
        Reader::Fiemap => return read_only(&file, len, ioctls::written_extents(&file)?),
        Reader::Bmap => return read_only(&file, len, ioctls::mapped_blocks(&file, len)?),
    };
    Ok(buffer[..got].into())
}

/// The file's bytes in `ranges`, and zeros between them.
fn read_only(file: &File, len: usize, ranges: Vec<Range<usize>>) -> io::Result<Vec<u8>> {
    let mut content = vec![0; len];
    for range in ranges {
        let bytes = &mut content[range.start.min(len)..range.end.min(len)];
        file.read_exact_at(bytes, range.start as u64)?;
    }
    Ok(content)
}

fn sought_data(file: &File) -> io::Result<Vec<Range<usize>>> {
    let (mut ranges, mut end) = (Vec::new(), 0);
    loop {
        let start = match seek(file, SeekFrom::Data(end)) {
            Err(Errno::NXIO) => return Ok(ranges),
            start => start?,
        };
        end = seek(file, SeekFrom::Hole(start))?;
        ranges.push(start as usize..end as usize);
    }
}

/// As an NFS server finds a file again.
fn reopen_by_handle(file: &File) -> io::Result<File> {
    // A `struct file_handle`, which starts with the room that it has.
    let mut handle = [0u32; 2 + 32];
    handle[0] = 128;
    let (descriptor, empty, mut mount) = (file.as_raw_fd(), CString::default(), 0i32);
    let (handle, mount, flags) = (&raw mut handle, &raw mut mount, libc::AT_EMPTY_PATH);
    // SAFETY: the calls touch only the handle and `mount`, and the new descriptor has no other owner.
    unsafe {
        checked(libc::syscall(
            libc::SYS_name_to_handle_at,
            descriptor,
            empty.as_ptr(),
            handle,
            mount,
            flags,
        ))?;
        let reopened =
            libc::syscall(libc::SYS_open_by_handle_at, descriptor, handle, libc::O_RDONLY);
        Ok(File::from_raw_fd(checked(reopened)? as i32))
    }
}
