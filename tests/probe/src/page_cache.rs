//! For a guest: programs that reach a committed page other than by `write`.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{fs, thread};

use memmap2::MmapMut;
use rustix::fs::{FallocateFlags, fallocate};

const PAGE: usize = 4096;
const MIB: usize = 1 << 20;

/// Makes a file of `size` bytes of `A`, which is committed and not yet written home.
fn committed(path: &str, size: usize) -> File {
    let mut file =
        File::options().read(true).write(true).create(true).truncate(true).open(path).unwrap();
    let chunk = vec![b'A'; MIB.min(size)];
    for start in (0..size).step_by(MIB) {
        file.write_all(&chunk[..MIB.min(size - start)]).unwrap();
    }
    file.sync_all().unwrap();
    file
}

fn map(file: &File) -> MmapMut {
    // SAFETY: Nothing else changes the file.
    unsafe { MmapMut::map_mut(file) }.unwrap()
}

fn open_direct(path: &str) -> File {
    File::options().read(true).custom_flags(libc::O_DIRECT).open(path).unwrap()
}

/// Has the kernel write `bytes` into `target`, through pins and not through the page tables.
fn write_through_pins(target: &mut [u8], bytes: &[u8]) {
    let from = libc::iovec { iov_base: bytes.as_ptr().cast_mut().cast(), iov_len: bytes.len() };
    let to = libc::iovec { iov_base: target.as_mut_ptr().cast(), iov_len: target.len() };
    // SAFETY: The two vectors describe slices that are borrowed until the call returns.
    let written = unsafe { libc::process_vm_writev(libc::getpid(), &from, 1, &to, 1, 0) };
    assert_eq!(written, bytes.len() as isize, "{}", io::Error::last_os_error());
}

/// Collapses and inserts a block, each just after a truncation has zeroed the file's tail.
pub fn shift(directory: &str) {
    const SIZE: usize = 10_000;
    for (name, mode) in
        [("collapse", FallocateFlags::COLLAPSE_RANGE), ("insert", FallocateFlags::INSERT_RANGE)]
    {
        for size in [SIZE - 100, SIZE, SIZE + 100] {
            let path = format!("{directory}/{name}-{size}");
            let file = committed(&path, SIZE);
            file.set_len(size as u64).unwrap();
            fallocate(&file, mode, 0, PAGE as u64).unwrap();
            file.sync_all().unwrap();

            let mut expected = vec![b'A'; SIZE];
            expected.resize(size, 0);
            match name {
                "collapse" => drop(expected.drain(..PAGE)),
                _ => drop(expected.splice(..0, [0; PAGE])),
            }
            assert!(fs::read(&path).unwrap() == expected, "{path} has the wrong bytes");
        }
    }
}

/// Fills a new file with `B` through pins, and syncs it. The file is larger than a transaction, so
/// commits come between the pinning of a page and the write to it.
pub fn write_pinned(path: &str, mebibytes: usize) {
    let file = committed(path, 0);
    file.set_len((mebibytes * MIB) as u64).unwrap();
    let mut mapping = map(&file);
    write_through_pins(&mut mapping, &vec![b'B'; mebibytes * MIB]);
    mapping.flush().unwrap();
}

/// Has the kernel store into two files after their commits, with no pin, and syncs them. One of
/// them is no longer mapped by then.
pub fn store_late(directory: &str) {
    let ask = |address: usize| {
        fs::write("/sys/kernel/holdfast_fault/late_store", address.to_string()).unwrap();
    };
    for name in ["mapped", "unmapped"] {
        let file = committed(&format!("{directory}/{name}"), PAGE);
        let mapping = map(&file);
        ask(mapping.as_ptr().addr());
        let _mapping = (name == "mapped").then_some(mapping);
        file.sync_all().unwrap();
        ask(0);
        file.sync_all().unwrap();
    }
}

/// Zeroes all of a file of 8 pages, and then fills its fifth page with `B`. It does not sync.
pub fn zero_and_write(path: &str) {
    let file = File::options().write(true).open(path).unwrap();
    fallocate(&file, FallocateFlags::ZERO_RANGE, 0, 8 * PAGE as u64).unwrap();
    file.write_all_at(&[b'B'; PAGE], 4 * PAGE as u64).unwrap();
}

/// Has a disk read its last page straight into a mapping of a committed file, and syncs that.
pub fn read_direct(path: &str, disk: &str) {
    let mut mapping = map(&committed(path, PAGE));
    let mut disk = open_direct(disk);
    disk.seek(SeekFrom::End(-(PAGE as i64))).unwrap();
    disk.read_exact(&mut mapping).unwrap();
    mapping.flush().unwrap();
}

/// Reads from a disk into a mapped file and syncs it, again and again, while two streams keep the
/// journal full. Write-back then journals pages that it has just put into a bio.
pub fn read_direct_beside_streams(directory: &str, disk: &str, mebibytes: usize) {
    let ended = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            let file = committed(&format!("{directory}/mapped"), 4 * MIB);
            let (mut mapping, disk) = (map(&file), open_direct(disk));
            while !ended.load(Relaxed) {
                mapping.chunks_mut(MIB).for_each(|part| disk.read_exact_at(part, 0).unwrap());
                mapping.flush().unwrap();
            }
        });
        let stream =
            |name| scope.spawn(move || committed(&format!("{directory}/{name}"), mebibytes * MIB));
        let streams = ["first", "second"].map(stream).map(|stream| stream.join());
        ended.store(true, Relaxed);
        assert!(streams.iter().all(Result::is_ok));
    });
}

/// Starts to write a file's pages, and nothing else, and does not wait.
pub fn start_write_back(path: &str) {
    let file = File::open(path).unwrap();
    // SAFETY: This touches no memory.
    let result =
        unsafe { libc::sync_file_range(file.as_raw_fd(), 0, 0, libc::SYNC_FILE_RANGE_WRITE) };
    assert_eq!(result, 0);
}
