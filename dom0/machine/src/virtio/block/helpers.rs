//! The jobs that wait for a disk's helper threads, and the parts of the disk that they read.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::{Condvar, Mutex, MutexGuard};

/// The most helpers of one disk. They are started as they are needed, and stay.
pub const MOST_HELPERS: usize = 32;
/// The most jobs that wait for a helper. The storage is already at work on most of them.
const MOST_WAITING: usize = 256;

struct State<J> {
    waiting: VecDeque<(J, Range<u64>)>,
    /// The range of each job that waits or is being carried out.
    reads: Vec<Range<u64>>,
    helpers: usize,
    is_dismissed: bool,
}

/// One thread gives jobs, and any number take them.
pub struct Helpers<J> {
    state: Mutex<State<J>>,
    job_given: Condvar,
    read_done: Condvar,
}

impl<J> Default for Helpers<J> {
    fn default() -> Self {
        let state =
            State { waiting: VecDeque::new(), reads: Vec::new(), helpers: 0, is_dismissed: false };
        Self { state: Mutex::new(state), job_given: Condvar::new(), read_done: Condvar::new() }
    }
}

/// Keeps changes away from a job's range.
pub struct Reading<'a, J> {
    helpers: &'a Helpers<J>,
    range: Range<u64>,
}

impl<J> Drop for Reading<'_, J> {
    fn drop(&mut self) {
        let reads = &mut self.helpers.lock().reads;
        reads.iter().position(|range| *range == self.range).map(|at| reads.swap_remove(at));
        self.helpers.read_done.notify_one();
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
        state.helpers > 0 && state.waiting.len() < MOST_WAITING
    }

    /// `range` is what the job reads, and may be empty.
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
    pub fn next(&self) -> Option<(J, Reading<'_, J>)> {
        let is_idle = |state: &mut State<J>| state.waiting.is_empty() && !state.is_dismissed;
        let (job, range) =
            self.job_given.wait_while(self.lock(), is_idle).unwrap().waiting.pop_front()?;
        Some((job, Reading { helpers: self, range }))
    }

    /// Drops the jobs that have not begun, and has each helper end after its own.
    pub fn dismiss(&self) {
        let mut state = self.lock();
        state.is_dismissed = true;
        state.waiting.clear();
        self.job_given.notify_all();
    }
}
