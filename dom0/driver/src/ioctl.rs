//! The ioctls of `linux/include/holdfast_ioctl.h`.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use guest_abi::control::Segment;
use guest_abi::readout::Readout;
use guest_abi::vcpu::Run;
use zerocopy::{FromBytes, IntoBytes};

use crate::{DEVICE, Result};

#[repr(C)]
struct CallRequest {
    result: i64,
    call: u64,
    operation: u64,
    argument: u64,
    size: u64,
}

#[repr(C)]
struct RunRequest {
    result: i64,
    run: u64,
}

#[repr(C)]
struct CopyRequest {
    result: i64,
    domain: u32,
    count: u32,
    segments: u64,
}

#[repr(C)]
struct ReadJournalRequest {
    result: i64,
    readout: u64,
}

const CALL: libc::Ioctl = libc::_IOWR::<CallRequest>(b'h' as u32, 0xe0);
const RUN: libc::Ioctl = libc::_IOWR::<RunRequest>(b'h' as u32, 0xe1);
const COPY: libc::Ioctl = libc::_IOWR::<CopyRequest>(b'h' as u32, 0xe2);
const BIND: libc::Ioctl = libc::_IOW::<u32>(b'h' as u32, 0xe3);
const READ_JOURNAL: libc::Ioctl = libc::_IOWR::<ReadJournalRequest>(b'h' as u32, 0xe4);

/// The requests that use an open `/dev/holdfast`, for a seccomp filter to allow.
pub const REQUESTS: [libc::Ioctl; 4] = [CALL, RUN, COPY, READ_JOURNAL];

/// An open `/dev/holdfast`.
#[derive(Debug)]
pub(crate) struct Device(pub(crate) File);

impl Device {
    pub(crate) fn open() -> io::Result<Self> {
        File::options().read(true).write(true).open(DEVICE).map(Self)
    }

    pub(crate) fn bind(&self, mut domain: u32) -> io::Result<()> {
        // SAFETY: The driver reads this one number.
        unsafe { self.ioctl(BIND, &mut domain) }
    }

    pub(crate) fn call<T>(&self, call: u64, operation: u64, argument: &mut T) -> Result<u64>
    where
        T: FromBytes + IntoBytes,
    {
        let argument = address_of(argument);
        let size = size_of::<T>() as u64;
        let mut request = CallRequest { result: 0, call, operation, argument, size };
        // SAFETY: The driver touches only the argument's bytes, which may take any value.
        unsafe { self.ioctl(CALL, &mut request)? };
        Ok(guest_abi::Error::check(request.result)?)
    }

    pub(crate) fn run(&self, run: &mut Run) -> Result<u64> {
        let mut request = RunRequest { result: 0, run: address_of(run) };
        // SAFETY: The driver touches only `run`, whose bytes may take any value.
        unsafe { self.ioctl(RUN, &mut request)? };
        Ok(guest_abi::Error::check(request.result)?)
    }

    /// # Safety
    ///
    /// Each segment must name memory that the caller may read or, from the guest, overwrite.
    pub(crate) unsafe fn copy(&self, domain: u32, segments: &mut [Segment]) -> Result<u64> {
        let count = u32::try_from(segments.len()).map_err(|_| guest_abi::Error::TooMany)?;
        let mut request = CopyRequest { result: 0, domain, count, segments: address_of(segments) };
        // SAFETY: The driver touches `segments`, and the memory that the caller vouches for.
        unsafe { self.ioctl(COPY, &mut request)? };
        Ok(guest_abi::Error::check(request.result)?)
    }

    /// # Safety
    ///
    /// Each segment must name memory that the caller may overwrite.
    pub(crate) unsafe fn read_journal(
        &self,
        readout: &mut Readout,
        segments: &mut [Segment],
    ) -> Result<u64> {
        readout.count = u32::try_from(segments.len()).map_err(|_| guest_abi::Error::TooMany)?;
        readout.segments = address_of(segments);
        let mut request = ReadJournalRequest { result: 0, readout: address_of(readout) };
        // SAFETY: The driver touches `readout`, `segments`, and the memory that the caller vouches for.
        unsafe { self.ioctl(READ_JOURNAL, &mut request)? };
        Ok(guest_abi::Error::check(request.result)?)
    }

    /// # Safety
    ///
    /// `request` must be the struct that `number` takes, and its addresses valid for it.
    unsafe fn ioctl<T>(&self, number: libc::Ioctl, request: &mut T) -> io::Result<()> {
        // SAFETY: The caller vouches for the request.
        while unsafe { libc::ioctl(self.0.as_raw_fd(), number, &raw mut *request) } < 0 {
            let error = io::Error::last_os_error();
            if error.kind() != io::ErrorKind::Interrupted {
                return Err(error);
            }
        }
        Ok(())
    }
}

pub(crate) fn address_of<T: ?Sized>(value: &mut T) -> u64 {
    (&raw mut *value).expose_provenance() as u64
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::mem::offset_of;
    use std::process::{Command, Stdio};

    use super::*;

    macro_rules! offsets {
        ($type:ty, $c_name:literal, $($field:ident),*) => {
            [$((
                concat!("__builtin_offsetof(struct ", $c_name, ", ", stringify!($field), ")"),
                offset_of!($type, $field) as u32,
            )),*]
        };
    }

    #[test]
    fn requests_match_the_c_header() {
        let numbers = [
            ("HF_IOCTL_CALL", CALL),
            ("HF_IOCTL_RUN", RUN),
            ("HF_IOCTL_COPY", COPY),
            ("HF_IOCTL_BIND", BIND),
            ("HF_IOCTL_READ_JOURNAL", READ_JOURNAL),
        ];
        let facts = (numbers.map(|(name, number)| (name, number as u32)).into_iter())
            .chain(offsets!(CallRequest, "hf_ioctl_call", result, call, operation, argument, size))
            .chain(offsets!(RunRequest, "hf_ioctl_run", result, run))
            .chain(offsets!(CopyRequest, "hf_ioctl_copy", result, domain, count, segments))
            .chain(offsets!(ReadJournalRequest, "hf_ioctl_read_journal", result, readout));
        let mut source = include_str!("../../../linux/include/holdfast_ioctl.h").to_owned();
        for (expression, value) in facts {
            source += &format!("_Static_assert({expression} == {value}U, \"{expression}\");\n");
        }

        let mut cc = Command::new("cc");
        let mut cc = cc.args(["-fsyntax-only", "-xc", "-"]).stdin(Stdio::piped()).spawn().unwrap();
        cc.stdin.take().unwrap().write_all(source.as_bytes()).unwrap();
        assert!(cc.wait().unwrap().success());
    }
}
