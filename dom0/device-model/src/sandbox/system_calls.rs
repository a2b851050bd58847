//! The seccomp filter: the system calls that a device model may make. Any other kills it.
//!
//! None of them opens a file or a socket, starts a process, or names another process.

use std::collections::BTreeMap;

use anyhow::Result;
use libc::*;
use seccompiler::SeccompCmpOp::{self, Eq, Le, MaskedEq, Ne};
use seccompiler::{BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCondition};
use seccompiler::{SeccompFilter, SeccompRule, TargetArch};

use crate::protocol::Limits;

/// These are allowed with any arguments.
const UNCONDITIONAL: &[c_long] = &[
    // Disks, taps, consoles and the two sockets.
    SYS_read,
    SYS_readv,
    SYS_pread64,
    SYS_preadv2,
    SYS_write,
    SYS_writev,
    SYS_pwrite64,
    SYS_pwritev,
    SYS_recvfrom,
    SYS_recvmsg,
    SYS_lseek,
    SYS_fdatasync,
    SYS_sync_file_range,
    SYS_fadvise64,
    SYS_fstat,
    SYS_newfstatat,
    SYS_statx,
    SYS_poll,
    SYS_ppoll,
    SYS_pipe2,
    SYS_close,
    // Memory.
    SYS_brk,
    SYS_mremap,
    SYS_munmap,
    // Threads. `clone3` is made to fail by another filter.
    SYS_clone3,
    SYS_exit,
    SYS_exit_group,
    SYS_futex,
    SYS_getpid,
    SYS_gettid,
    SYS_rseq,
    SYS_sched_getaffinity,
    SYS_sched_yield,
    SYS_set_robust_list,
    // Signals.
    SYS_restart_syscall,
    SYS_rt_sigprocmask,
    SYS_rt_sigreturn,
    SYS_rt_sigtimedwait,
    SYS_sigaltstack,
    // Time and entropy. The vDSO makes these calls where the TSC cannot be used.
    SYS_clock_gettime,
    SYS_clock_nanosleep,
    SYS_getrandom,
    SYS_nanosleep,
];

/// With this, glibc 2.42 makes the guard page of a thread's stack.
const MADV_GUARD_INSTALL: c_int = 102;

/// That the argument of this index, which is an `int`, compares so with the value.
fn int(index: u8, comparison: SeccompCmpOp, value: c_int) -> Result<SeccompCondition> {
    let value = u64::from(value.cast_unsigned());
    Ok(SeccompCondition::new(index, SeccompCmpArgLen::Dword, comparison, value)?)
}

fn long(index: u8, comparison: SeccompCmpOp, value: u64) -> Result<SeccompCondition> {
    Ok(SeccompCondition::new(index, SeccompCmpArgLen::Qword, comparison, value)?)
}

/// That of the flags in `mask`, the argument has just those in `set`.
fn flags(index: u8, mask: c_int, set: c_int) -> Result<SeccompCondition> {
    int(index, MaskedEq(mask.cast_unsigned().into()), set)
}

fn all<const N: usize>(conditions: [SeccompCondition; N]) -> Result<Vec<SeccompRule>> {
    Ok(vec![SeccompRule::new(conditions.into())?])
}

fn one_of(index: u8, values: impl IntoIterator<Item = c_int>) -> Result<Vec<SeccompRule>> {
    values.into_iter().map(|value| Ok(SeccompRule::new(vec![int(index, Eq, value)?])?)).collect()
}

fn conditional(limits: &Limits) -> Result<BTreeMap<c_long, Vec<SeccompRule>>> {
    let devices = [TUNSETOFFLOAD as c_int, holdfast_storage::BLKDISCARD as c_int];
    let requests = holdfast_driver::REQUESTS.map(|request| request as c_int);
    let thread = CLONE_THREAD | CLONE_FILES | CLONE_FS;
    let namespaces = CLONE_NEWNS | CLONE_NEWNET | CLONE_NEWIPC | CLONE_NEWUTS | CLONE_NEWCGROUP;
    let disk = limits.largest_disk_bytes;
    let clearing = FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE;
    Ok(BTreeMap::from([
        (SYS_ioctl, one_of(1, requests.into_iter().chain(devices))?),
        // With `FALLOC_FL_KEEP_SIZE` this takes space without regard to `RLIMIT_FSIZE`.
        (
            SYS_fallocate,
            all([
                flags(1, !clearing, FALLOC_FL_KEEP_SIZE)?,
                long(2, Le, disk)?,
                long(3, Le, disk)?,
            ])?,
        ),
        // Only to the socket's peer.
        (SYS_sendto, all([long(4, Eq, 0)?])?),
        (SYS_fcntl, one_of(1, [F_GETFD, F_DUPFD_CLOEXEC])?),
        // Only private memory, and no new code.
        (
            SYS_mmap,
            all([
                flags(2, PROT_EXEC, 0)?,
                flags(3, MAP_SHARED | MAP_ANONYMOUS | MAP_HUGETLB, MAP_ANONYMOUS)?,
            ])?,
        ),
        (SYS_mprotect, all([flags(2, PROT_EXEC, 0)?])?),
        (SYS_madvise, one_of(2, [MADV_DONTNEED, MADV_GUARD_INSTALL])?),
        (SYS_clone, all([flags(0, thread | namespaces, thread)?])?),
        (SYS_prctl, one_of(0, [PR_SET_NAME])?),
        // For `abort`.
        (SYS_tgkill, all([int(0, Eq, std::process::id().cast_signed())?, int(2, Eq, SIGABRT)?])?),
        // dom0's driver ends a trespasser with SIGSYS, so that must have no handler.
        (SYS_rt_sigaction, all([int(0, Ne, SIGSYS)?])?),
    ]))
}

fn install(
    rules: BTreeMap<c_long, Vec<SeccompRule>>,
    listed: SeccompAction,
    otherwise: SeccompAction,
) -> Result<()> {
    let filter = SeccompFilter::new(rules, otherwise, listed, TargetArch::x86_64)?;
    Ok(seccompiler::apply_filter(&BpfProgram::try_from(filter)?)?)
}

/// Threads that are started later inherit the filter.
pub fn restrict(limits: &Limits) -> Result<()> {
    // A filter cannot read the flags of `clone3`. Told that there is none, glibc uses `clone`.
    let missing = SeccompAction::Errno(ENOSYS.cast_unsigned());
    install(BTreeMap::from([(SYS_clone3, Vec::new())]), missing, SeccompAction::Allow)?;

    let mut allowed = conditional(limits)?;
    allowed.extend(UNCONDITIONAL.iter().map(|&call| (call, Vec::new())));
    install(allowed, SeccompAction::Allow, SeccompAction::KillProcess)
}
