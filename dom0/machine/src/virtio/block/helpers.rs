//! The jobs that wait for a disk's helper threads, and the parts of the disk that they read.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::{Condvar, Mutex, MutexGuard};

/// The most helpers of one disk. They are started as they are needed, and stay.
pub const MOST_HELPERS: usize = 32;
/// The most jobs that are given and not yet taken back. Even those that wait for a helper gain by
/// it, since the storage is already at work on them.
const MOST_JOBS: usize = 256;
/// With so many bytes in those, no more is given.
const MOST_BYTES: u64 = 8 << 20;

/// The range of a flush. Safety does not need writes to wait for it, but where they do not,
/// `seq_write` on the modelled hard disk is 5% slower.
pub const WHOLE_DISK: Range<u64> = 0..u64::MAX;

fn bytes_in(range: &Range<u64>) -> u64 {
    if *range == WHOLE_DISK { 0 } else { range.end - range.start }
}

struct State<J> {
    waiting: VecDeque<(J, Range<u64>)>,
    /// The range of each job that waits or is being carried out.
    reads: Vec<Range<u64>>,
    finished: Vec<J>,
    /// The size of those jobs' ranges.
    finished_bytes: u64,
    helpers: usize,
    is_dismissed: bool,
}

/// One thread gives jobs and takes them back. Any number carry them out.
pub struct Helpers<J> {
    state: Mutex<State<J>>,
    job_given: Condvar,
    read_done: Condvar,
}

impl<J> Default for Helpers<J> {
    fn default() -> Self {
        let (waiting, reads, finished, finished_bytes, helpers, is_dismissed) = Default::default();
        let state = State { waiting, reads, finished, finished_bytes, helpers, is_dismissed };
        Self { state: Mutex::new(state), job_given: Condvar::new(), read_done: Condvar::new() }
    }
}

impl<J> Helpers<J> {
    fn lock(&self) -> MutexGuard<'_, State<J>> {
        self.state.lock().unwrap()
    }

    /// Whether one more job can be given. If that would find no helper free, `hire` is asked to
    /// start one, and says whether it could.
    pub fn has_room(&self, hire: impl FnOnce() -> bool) -> bool {
        let mut state = self.lock();
        if state.helpers <= state.reads.len() && state.helpers < MOST_HELPERS && hire() {
            state.helpers += 1;
        }
        let bytes = state.reads.iter().map(bytes_in).sum::<u64>();
        state.helpers > 0
            && state.reads.len() + state.finished.len() < MOST_JOBS
            && bytes + state.finished_bytes < MOST_BYTES
    }

    /// `range` is what the job reads, or [`WHOLE_DISK`].
    pub fn give(&self, job: J, range: Range<u64>) {
        let mut state = self.lock();
        state.reads.push(range.clone());
        state.waiting.push_back((job, range));
        drop(state);
        self.job_given.notify_one();
    }

    /// Waits until no job that was given is yet to read any of `range`.
    pub fn await_reads_of(&self, range: &Range<u64>) {
        let overlaps = |read: &Range<u64>| read.start < range.end && range.start < read.end;
        drop(self.read_done.wait_while(self.lock(), |state| state.reads.iter().any(overlaps)));
    }

    /// Waits for a job. `None` means that the helper is to end.
    pub fn next(&self) -> Option<(J, Range<u64>)> {
        let is_idle = |state: &mut State<J>| state.waiting.is_empty() && !state.is_dismissed;
        self.job_given.wait_while(self.lock(), is_idle).unwrap().waiting.pop_front()
    }

    /// Takes what [`Self::next`] gave, once the job is carried out.
    pub fn finish(&self, job: J, range: &Range<u64>) {
        let mut state = self.lock();
        state.reads.iter().position(|read| read == range).map(|at| state.reads.swap_remove(at));
        state.finished.push(job);
        state.finished_bytes += bytes_in(range);
        self.read_done.notify_one();
    }

    pub fn take_finished(&self) -> Vec<J> {
        let mut state = self.lock();
        state.finished_bytes = 0;
        std::mem::take(&mut state.finished)
    }

    /// Drops the jobs that have not begun, and has each helper end after its own.
    pub fn dismiss(&self) {
        let mut state = self.lock();
        state.is_dismissed = true;
        state.waiting.clear();
        self.job_given.notify_all();
    }
}
