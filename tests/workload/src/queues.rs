//! Linux's two queues of asynchronous I/O, AIO and io_uring, with one request at a time.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;

use io_uring::types::Fd;
use io_uring::{IoUring, opcode, squeue};

pub(crate) enum Request<'a> {
    /// From the file's start.
    Read(&'a mut [u8]),
    Write(usize, &'a [u8]),
    Fsync,
}

/// Each queue is made when it is first used.
#[derive(Default)]
pub(crate) struct Queues {
    /// An `aio_context_t`, or 0.
    aio: libc::c_ulong,
    ring: Option<IoUring>,
}

/// What a system call has returned, or its error.
pub(crate) fn checked(result: impl TryInto<usize>) -> io::Result<usize> {
    result.try_into().map_err(|_| io::Error::last_os_error())
}

/// What a request has returned, or its error.
fn completion(result: i64) -> io::Result<usize> {
    result.try_into().map_err(|_| io::Error::from_raw_os_error(-result as i32))
}

/// Waits on through a freeze of the guest's processes. Any other error would leave a request in
/// flight with a borrowed buffer.
fn wait(mut attempt: impl FnMut() -> io::Result<usize>) {
    while let Err(error) = attempt() {
        if error.kind() != ErrorKind::Interrupted {
            eprintln!("cannot wait for a request: {error}");
            std::process::abort();
        }
    }
}

impl Queues {
    pub fn aio(&mut self, file: &File, request: Request) -> io::Result<usize> {
        if self.aio == 0 {
            // SAFETY: the call writes one `aio_context_t`.
            checked(unsafe { libc::syscall(libc::SYS_io_setup, 1, &raw mut self.aio) })?;
        }
        let (command, address, len, at) = match request {
            Request::Read(bytes) => (0, bytes.as_mut_ptr() as u64, bytes.len(), 0),
            Request::Write(at, bytes) => (1, bytes.as_ptr() as u64, bytes.len(), at),
            Request::Fsync => (2, 0, 0, 0),
        };
        // A `struct iocb`, and a `struct io_event`.
        let target = command | (file.as_raw_fd() as u64) << 32;
        let mut block = [0, 0, target, address, len as u64, at as u64, 0, 0];
        let mut event = [0i64; 4];
        let blocks = [&raw mut block];
        // SAFETY: the block and its buffer live until the request is reaped, below.
        checked(unsafe { libc::syscall(libc::SYS_io_submit, self.aio, 1usize, blocks.as_ptr()) })?;
        wait(|| {
            // SAFETY: the call writes one event, and has no time limit to read.
            checked(unsafe {
                libc::syscall(
                    libc::SYS_io_getevents,
                    self.aio,
                    1usize,
                    1usize,
                    &raw mut event,
                    0usize,
                )
            })
        });
        completion(event[2])
    }

    fn uring(&mut self) -> io::Result<&mut IoUring> {
        let ring = self.ring.take().map_or_else(|| IoUring::new(2), Ok)?;
        Ok(self.ring.insert(ring))
    }

    pub fn ring(&mut self, file: &File, request: Request) -> io::Result<usize> {
        let file = Fd(file.as_raw_fd());
        let entry = match request {
            Request::Read(bytes) => {
                opcode::Read::new(file, bytes.as_mut_ptr(), bytes.len() as u32).build()
            }
            Request::Write(at, bytes) => {
                opcode::Write::new(file, bytes.as_ptr(), bytes.len() as u32)
                    .offset(at as u64)
                    .build()
            }
            Request::Fsync => opcode::Fsync::new(file).build(),
        };
        // SAFETY: the request's buffer is borrowed for this whole call.
        unsafe { self.run(&entry) }
    }

    /// Pins `bytes` as the ring's fixed buffer, and writes them from there.
    pub fn write_fixed(&mut self, file: &File, at: usize, bytes: &mut [u8]) -> io::Result<usize> {
        let (start, len) = (bytes.as_mut_ptr(), bytes.len());
        let buffer = libc::iovec { iov_base: start.cast(), iov_len: len };
        let write = opcode::WriteFixed::new(Fd(file.as_raw_fd()), start, len as u32, 0);
        // SAFETY: `bytes` is borrowed until the buffer has been unregistered.
        let written = unsafe {
            self.uring()?.submitter().register_buffers(&[buffer])?;
            self.run(&write.offset(at as u64).build())
        };
        self.uring()?.submitter().unregister_buffers()?;
        written
    }

    /// # Safety
    ///
    /// What `entry` points to must be valid until this returns.
    unsafe fn run(&mut self, entry: &squeue::Entry) -> io::Result<usize> {
        let ring = self.uring()?;
        // SAFETY: the request is complete when this returns.
        unsafe { ring.submission().push(entry) }.map_err(io::Error::other)?;
        loop {
            wait(|| ring.submit_and_wait(1));
            if let Some(done) = ring.completion().next() {
                return completion(done.result().into());
            }
        }
    }
}

impl Drop for Queues {
    fn drop(&mut self) {
        if self.aio != 0 {
            // SAFETY: the context is ours, and has no request in flight.
            unsafe { libc::syscall(libc::SYS_io_destroy, self.aio) };
        }
    }
}
