//! Why a hypercall failed.

use core::fmt;

macro_rules! errors {
    ($($(#[$doc:meta])* $name:ident = $code:literal, $c_name:literal, $text:literal;)*) => {
        /// Why a hypercall failed. `rax` holds the negated code.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum Error {
            $(#[doc = $text] $(#[$doc])* $name = $code,)*
        }

        impl Error {
            pub(crate) const ALL: &[(Error, &str, &str)] = &[$((Error::$name, $c_name, $text),)*];
        }
    };
}

errors! {
    Unknown = 1, "UNKNOWN", "the hypervisor has no such call or operation";
    Denied = 2, "DENIED", "this domain may not do that";
    Invalid = 3, "INVALID", "an argument is malformed";
    BadAddress = 4, "BAD_ADDRESS", "an address is outside the domain's RAM";
    BadBlock = 5, "BAD_BLOCK", "a block is outside the file system or its disk";
    BadDisk = 6, "BAD_DISK", "the domain has no such writable disk";
    BadBlockSize = 7, "BAD_BLOCK_SIZE", "the block size is not 4096";
    BadVersion = 8, "BAD_VERSION", "the caller needs a later version of the interface";
    NoMemory = 9, "NO_MEMORY", "the hypervisor has too little memory for it";
    TooMany = 10, "TOO_MANY", "a count is past its limit";
    NotFound = 11, "NOT_FOUND", "there is no such domain, vCPU or journal";
    Exists = 12, "EXISTS", "that name, number or part of the disk is taken";
    Busy = 13, "BUSY", "it is still in use";
    BadState = 14, "BAD_STATE", "the domain or journal is not in a state for that";
    Protected = 15, "PROTECTED", "the page holds committed data and may not be written";
    /// The caller lets interrupts in, then repeats the call.
    Again = 16, "AGAIN", "the work is partly done";
    /// dom0 makes any hypercall on each of its CPUs, then repeats the call.
    StaleTlb = 17, "STALE_TLB", "a CPU has not yet dropped an old mapping";
}

impl Error {
    /// The value of `rax` that reports this error.
    pub const fn to_result(self) -> i64 {
        -(self as i64)
    }

    /// Splits `rax` into a value or an error. A code from a later version reads as `Unknown`.
    pub fn check(result: i64) -> Result<u64, Error> {
        u64::try_from(result).map_err(|_| {
            let mut errors = Self::ALL.iter().map(|entry| entry.0);
            errors.find(|error| error.to_result() == result).unwrap_or(Error::Unknown)
        })
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(Self::ALL[*self as usize - 1].2)
    }
}

impl core::error::Error for Error {}
