//! A domain whose RAM is a map of pages, and whose vCPUs exit when a test says so.

use std::collections::{HashMap, HashSet};
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use guest_abi::control::{MAX_COPY_BYTES, MAX_COPY_SEGMENTS};
use guest_abi::readout::Readout;
use guest_abi::vcpu::{EXIT_STOPPED, Run, Start};
use guest_abi::{Error, GUEST_LOW_RAM_END, PAGE_SIZE};
use holdfast_machine::{Buffer, Domain, DomainError, JournalRead, Segment, StopReason};

use crate::fake_journal::FakeJournal;

const PAGE: usize = PAGE_SIZE as usize;
/// How long a test waits for what must happen, before it fails.
const PATIENCE: Duration = Duration::from_secs(30);

type Trap = Box<dyn FnOnce(&mut State) + Send>;

#[derive(Default)]
pub struct State {
    ram_end: u64,
    pages: HashMap<u64, Box<[u8; PAGE]>>,
    /// The addresses of pages that refuse writes.
    pub protected: HashSet<u64>,
    /// What happens just before a segment that starts at an address is copied.
    pub traps: HashMap<u64, Trap>,
    /// Makes every copy fail before it reaches the hypervisor.
    pub copies_fail: bool,
    /// The first address of each batch of copies.
    pub batches: Vec<u64>,
    pub interrupts: Vec<(u64, u32)>,
    pub start: Option<Start>,
    pub paused: bool,
    /// The disks that have a journal, and how often each was asked to be held.
    pub journals: HashMap<u32, u32>,
    /// What a readout finds. With none, the hypervisor is too old for that.
    pub journal: Option<FakeJournal>,
    pub stopped: Option<StopReason>,
    /// By vCPU: the exit that it makes next, and how it was resumed after that.
    exits: HashMap<u32, Run>,
    resumed: HashMap<u32, Run>,
    in_exit: HashSet<u32>,
}

impl State {
    /// Visits the RAM from `address` on, a page at a time.
    fn visit(&mut self, address: u64, len: usize, mut visit: impl FnMut(&mut [u8], usize)) {
        let mut done = 0;
        while done < len {
            let at = address + done as u64;
            let page = self.pages.entry(at / PAGE_SIZE).or_insert_with(|| Box::new([0; PAGE]));
            let rest = &mut page[at as usize % PAGE..];
            let step = rest.len().min(len - done);
            visit(&mut rest[..step], done);
            done += step;
        }
    }

    pub fn read(&mut self, address: u64, len: usize) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.visit(address, len, |ram, _| bytes.extend_from_slice(ram));
        bytes
    }

    pub fn write(&mut self, address: u64, bytes: &[u8]) {
        self.visit(address, bytes.len(), |ram, at| ram.copy_from_slice(&bytes[at..][..ram.len()]));
    }

    pub fn number(&mut self, address: u64, len: usize) -> u64 {
        self.read(address, len).iter().rev().fold(0, |value, &byte| value << 8 | u64::from(byte))
    }

    fn copy(&mut self, segment: &mut Segment<'_>) -> Result<(), Error> {
        let start = segment.address;
        let end = start.checked_add(segment.size() as u64).filter(|&end| end <= self.ram_end);
        let mut pages = (start - start % PAGE_SIZE..end.ok_or(Error::BadAddress)?).step_by(PAGE);
        match &mut segment.buffer {
            Buffer::FromGuest(bytes) => bytes.copy_from_slice(&self.read(start, bytes.len())),
            Buffer::ToGuest(_) if pages.any(|page| self.protected.contains(&page)) => {
                return Err(Error::Protected);
            }
            Buffer::ToGuest(bytes) => self.write(start, bytes),
        }
        Ok(())
    }

    fn check_running(&self) -> Result<(), Error> {
        self.stopped.map_or(Ok(()), |_| Err(Error::BadState))
    }
}

pub struct FakeDomain {
    state: Mutex<State>,
    changed: Condvar,
}

impl FakeDomain {
    pub fn new(memory_bytes: u64) -> Self {
        let state = State { ram_end: memory_bytes.min(GUEST_LOW_RAM_END), ..State::default() };
        Self { state: Mutex::new(state), changed: Condvar::new() }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        // A failed assertion may hold the lock, and the machine still stops the domain as it drops.
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn wait_until(&self, mut done: impl FnMut(&mut State) -> bool) -> MutexGuard<'_, State> {
        let waited = self.changed.wait_timeout_while(self.state(), PATIENCE, |state| !done(state));
        let (state, time) = waited.unwrap();
        if time.timed_out() {
            drop(state);
            panic!("the machine did not answer");
        }
        state
    }

    /// Makes a vCPU exit, without waiting for the outcome.
    pub fn begin_exit(&self, run: Run) {
        self.state().exits.insert(run.vcpu, run);
        self.changed.notify_all();
    }

    /// Makes a vCPU exit, and returns how it is resumed, or `run` if the domain stops instead.
    pub fn exit(&self, run: Run) -> Run {
        self.begin_exit(run);
        let over =
            |state: &mut State| state.resumed.contains_key(&run.vcpu) || state.stopped.is_some();
        self.wait_until(over).resumed.remove(&run.vcpu).unwrap_or(run)
    }
}

impl Domain for FakeDomain {
    fn copy(&self, segments: &mut [Segment<'_>]) -> Result<(), DomainError> {
        assert!(segments.len() <= MAX_COPY_SEGMENTS as usize);
        assert!(segments.iter().map(Segment::size).sum::<usize>() <= MAX_COPY_BYTES as usize);
        assert!(segments.iter().all(|segment| segment.size() > 0));
        let mut state = self.state();
        self.changed.notify_all();
        if state.copies_fail {
            return Err(std::io::Error::from(std::io::ErrorKind::OutOfMemory).into());
        }
        state.batches.push(segments[0].address);
        for segment in segments {
            if let Some(trap) = state.traps.remove(&segment.address) {
                trap(&mut state);
            }
            state.check_running()?;
            segment.error = state.copy(segment).err();
        }
        Ok(())
    }

    fn read_journal(
        &self,
        readout: &mut Readout,
        reads: &mut [JournalRead<'_>],
    ) -> Result<(), DomainError> {
        self.state().journal.as_mut().ok_or(Error::Unknown)?.read(readout, reads);
        Ok(())
    }

    fn start_vcpu(&self, start: Start) -> Result<(), DomainError> {
        self.state().start = Some(start);
        Ok(())
    }

    fn run_vcpu(&self, run: &mut Run) -> Result<(), DomainError> {
        let mut state = self.state();
        if state.in_exit.remove(&run.vcpu) {
            state.resumed.insert(run.vcpu, *run);
            self.changed.notify_all();
        }
        loop {
            if let Some(reason) = state.stopped {
                (run.exit, run.data) = (EXIT_STOPPED, reason.code().into());
                return Ok(());
            }
            if let Some(exit) = state.exits.remove(&run.vcpu) {
                state.in_exit.insert(run.vcpu);
                *run = exit;
                return Ok(());
            }
            state = self.changed.wait(state).unwrap();
        }
    }

    fn interrupt(&self, address: u64, data: u32) -> Result<(), DomainError> {
        let mut state = self.state();
        state.check_running()?;
        state.interrupts.push((address, data));
        self.changed.notify_all();
        Ok(())
    }

    fn hold_journals(&self, disk: u32) -> Result<bool, DomainError> {
        let found = self.state().journals.get_mut(&disk).map(|asked| *asked += 1).is_some();
        self.changed.notify_all();
        Ok(found)
    }

    fn set_paused(&self, paused: bool) -> Result<(), DomainError> {
        let mut state = self.state();
        state.check_running()?;
        state.paused = paused;
        Ok(())
    }

    fn stop(&self, reason: StopReason) -> Result<(), DomainError> {
        self.state().stopped.get_or_insert(reason);
        self.changed.notify_all();
        Ok(())
    }
}
