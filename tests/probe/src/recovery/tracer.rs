//! Steps a thread from one system call to the next, so that it can be held or killed before any.

use std::io;
use std::mem::MaybeUninit;
use std::os::unix::process::CommandExt;

use libc::{c_long, c_uint, pid_t};

use super::operator::{Process, holdfast};

/// Calls that change nothing outside the process. To die before one is to die before the next.
const PRIVATE_CALLS: &[c_long] = &[
    libc::SYS_access,
    libc::SYS_arch_prctl,
    libc::SYS_brk,
    libc::SYS_futex,
    libc::SYS_getrandom,
    libc::SYS_gettid,
    libc::SYS_clock_gettime,
    libc::SYS_lseek,
    libc::SYS_madvise,
    libc::SYS_mmap,
    libc::SYS_mprotect,
    libc::SYS_munmap,
    libc::SYS_newfstatat,
    libc::SYS_poll,
    libc::SYS_pread64,
    libc::SYS_prlimit64,
    libc::SYS_read,
    libc::SYS_rseq,
    libc::SYS_rt_sigaction,
    libc::SYS_rt_sigprocmask,
    libc::SYS_sched_getaffinity,
    libc::SYS_set_robust_list,
    libc::SYS_set_tid_address,
    libc::SYS_sigaltstack,
    libc::SYS_statx,
];
const CALL_STOP: i32 = libc::SIGTRAP | 0x80;

/// A thread that is held between steps.
pub struct Tracer {
    process: Process,
    thread: pid_t,
}

impl Tracer {
    /// A supervisor replays on its first thread.
    pub fn supervisor(process: Process) -> Self {
        Self::seize(process, process.0)
    }

    /// The thread that has this name.
    pub fn thread(process: Process, name: &str) -> Self {
        Self::seize(process, process.thread(name))
    }

    fn seize(process: Process, thread: pid_t) -> Self {
        let tracer = Self { process, thread };
        tracer.request(libc::PTRACE_SEIZE, libc::PTRACE_O_TRACESYSGOOD as usize);
        tracer.request(libc::PTRACE_INTERRUPT, 0);
        next_stop(tracer.thread).unwrap();
        tracer
    }

    /// A new `holdfast recover`.
    pub fn recover() -> Self {
        Self::start("recover")
    }

    /// The thread that a new `holdfast daemon` starts for the one guest that needs it.
    pub fn daemon() -> Self {
        let main = Self::start("daemon");
        let options = libc::PTRACE_O_TRACESYSGOOD | libc::PTRACE_O_TRACECLONE;
        main.request(libc::PTRACE_SETOPTIONS, options as usize);
        main.request(libc::PTRACE_CONT, 0);
        next_stop(main.thread).unwrap();
        let mut thread: libc::c_ulong = 0;
        main.request(libc::PTRACE_GETEVENTMSG, &raw mut thread as usize);
        let tracer = Self { process: main.process, thread: thread as pid_t };
        next_stop(tracer.thread).unwrap();
        main.let_go();
        tracer
    }

    fn start(arguments: &str) -> Self {
        let mut command = holdfast(arguments);
        // SAFETY: The closure makes one system call, which touches no memory.
        unsafe {
            command.pre_exec(|| match libc::ptrace(libc::PTRACE_TRACEME, 0, 0, 0) {
                0 => Ok(()),
                _ => Err(io::Error::last_os_error()),
            })
        };
        let id = command.spawn().unwrap().id() as pid_t;
        next_stop(id).unwrap();
        let tracer = Self { process: Process(id), thread: id };
        tracer.request(libc::PTRACE_SETOPTIONS, libc::PTRACE_O_TRACESYSGOOD as usize);
        tracer
    }

    fn request(&self, request: c_uint, data: usize) {
        // SAFETY: Where a request writes through `data`, the caller has given it room.
        let result = unsafe { libc::ptrace(request, self.thread, 0usize, data) };
        assert_eq!(result, 0, "ptrace: {}", io::Error::last_os_error());
    }

    /// Lets the thread come to the start of its next call, and returns that, unless it ends first.
    fn next_call(&self) -> Option<c_long> {
        loop {
            self.request(libc::PTRACE_SYSCALL, 0);
            if next_stop(self.thread)? == CALL_STOP {
                let mut registers = MaybeUninit::<libc::user_regs_struct>::uninit();
                self.request(libc::PTRACE_GETREGS, registers.as_mut_ptr() as usize);
                // SAFETY: The kernel has filled it.
                let registers = unsafe { registers.assume_init() };
                // This stands in for the result until a call has one.
                if registers.rax as i64 == -i64::from(libc::ENOSYS) {
                    return Some(registers.orig_rax as c_long);
                }
            }
        }
    }

    /// Its calls. Each is returned before it is carried out.
    pub fn calls(&self) -> impl Iterator<Item = c_long> {
        std::iter::from_fn(|| self.next_call())
    }

    /// Those that matter outside the process.
    pub fn steps(&self) -> impl Iterator<Item = c_long> {
        self.calls().filter(|call| !PRIVATE_CALLS.contains(call))
    }

    pub fn let_go(self) {
        self.request(libc::PTRACE_DETACH, 0);
    }

    /// Kills the process if it is still there, and returns once it has gone.
    pub fn kill(self) {
        // SAFETY: This touches no memory.
        unsafe { libc::kill(self.process.0, libc::SIGKILL) };
        for id in [self.thread, self.process.0] {
            while next_stop(id).is_some() {}
        }
        self.process.await_end();
    }
}

/// The signal that stops the thread next, or `None` if it has ended.
fn next_stop(thread: pid_t) -> Option<i32> {
    let mut status = 0;
    // SAFETY: The pointer is to an integer.
    let found = unsafe { libc::waitpid(thread, &raw mut status, libc::__WALL) };
    (found == thread && libc::WIFSTOPPED(status)).then(|| libc::WSTOPSIG(status))
}
