//! Creates a guest, and lends time to its vCPUs.

use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

use guest_abi::control::*;
use guest_abi::journal::{CLEANUP_DISCARD, LOG_OP_QUERY, QUERY_NEXT, Query, RECOVER_PAUSE};
use guest_abi::vcpu::*;
use guest_abi::{Error, PAGE_SIZE};

use super::{Journal, timer};
use crate::guest::fs::{DISK, DISK_BYTES, READ_ONLY_DISK};
use crate::guest::{PORT_FAILED, PORT_FINISHED, PORT_PAUSE, PORT_TEXT};
use crate::hypercall::{control, log_op};
use crate::{console, cpu, ram};

/// How long a vCPU runs before the next has its turn, in TSC ticks.
const SLICE: u64 = 4_000_000;
/// How many slices a guest may use up between two exits, before it counts as hung.
const PATIENCE: u32 = 20_000;
const NEVER: u64 = u64::MAX;

/// A guest with a new name, one vCPU, and RAM up to `ram::page(data_pages)`.
pub fn description(data_pages: u64) -> Create {
    static COUNT: AtomicU32 = AtomicU32::new(0);
    let count = COUNT.fetch_add(1, Relaxed);
    let mut create = Create {
        vcpus: 1,
        memory_frames: ram::page(data_pages) / PAGE_SIZE,
        journal_limit: data_pages,
        ..Create::default()
    };
    create.name[..4]
        .copy_from_slice(&[1000, 100, 10, 1].map(|unit| b'0' + (count / unit % 10) as u8));
    create
}

#[derive(Clone, Copy, Default)]
struct Vcpu {
    run: Run,
    /// It is not run before this time unless a wake mask names it, so a lost wake-up shows.
    asleep_until: u64,
}

/// A guest domain. The runner destroys those that a test leaves.
pub struct Guest {
    pub id: u32,
    vcpus: [Vcpu; 2],
    vcpu_count: usize,
    /// The vCPU that ran last.
    current: usize,
}

impl Guest {
    /// The number of data pages that [`Self::start`] gives a guest.
    pub const PAGES: u64 = 512;

    pub fn start(program: fn()) -> Self {
        Self::start_as(description(Self::PAGES), program)
    }

    pub fn start_as(create: Create, program: fn()) -> Self {
        unsafe extern "C" {
            static entry: u8;
        }
        let guest = Self::create(create).unwrap();
        let domain = guest.id;
        guest.populate().unwrap();
        for (disk, flags) in [(DISK, 0), (READ_ONLY_DISK, DISK_READ_ONLY)] {
            let mut disk = Disk { domain, disk, flags, reserved: 0, bytes: DISK_BYTES };
            control(CONTROL_ADD_DISK, &mut disk).unwrap();
        }
        let image = ram::loaded_image();
        guest.copy_in(image.start, image.start, image.end - image.start).unwrap();
        let (eip, esi) = (&raw const entry as u32, program as usize as u32);
        control(CONTROL_START_VCPU, &mut Start { domain, eip, esi, ..Start::default() }).unwrap();
        guest
    }

    /// Sets a guest's memory aside, and no more.
    pub fn create(mut create: Create) -> Result<Self, Error> {
        let id = control(CONTROL_CREATE, &mut create)? as u32;
        Ok(Self { vcpu_count: create.vcpus as usize, ..Self::with_id(id) })
    }

    fn with_id(id: u32) -> Self {
        Self { id, vcpus: Default::default(), vcpu_count: 1, current: 0 }
    }

    /// The guest with the lowest id, if any is left.
    pub fn first() -> Option<Self> {
        let mut info = DomainInfo { domain: 1, ..DomainInfo::default() };
        control(CONTROL_DOMAIN_INFO, &mut info).ok().map(|_| Self::with_id(info.domain))
    }

    pub fn populate(&self) -> Result<(), Error> {
        control(CONTROL_POPULATE, &mut Target { domain: self.id, reserved: 0 }).map(drop)
    }

    pub fn info(&self) -> DomainInfo {
        let mut info = DomainInfo { domain: self.id, ..DomainInfo::default() };
        control(CONTROL_DOMAIN_INFO, &mut info).unwrap();
        assert_eq!(info.domain, self.id);
        info
    }

    pub fn journal(&self, fs: u32) -> Journal {
        Journal { domain: self.id, fs }
    }

    pub fn copy_in(&self, guest_address: u64, dom0_address: u64, len: u64) -> Result<(), Error> {
        let (len, flags) = (len as u32, SEGMENT_TO_GUEST);
        self.copy_one(Segment { guest_address, dom0_address, len, flags, error: 0 })
    }

    pub fn copy_out(&self, guest_address: u64, dom0_address: u64, len: u64) -> Result<(), Error> {
        let len = len as u32;
        self.copy_one(Segment { guest_address, dom0_address, len, flags: 0, error: 0 })
    }

    fn copy_one(&self, segment: Segment) -> Result<(), Error> {
        let mut segments = [segment];
        let failed = self.copy(&mut segments)?;
        assert_eq!(failed, u64::from(segments[0].error != 0));
        Error::check(-i64::from(segments[0].error)).map(drop)
    }

    /// Returns how many segments failed.
    pub fn copy(&self, segments: &mut [Segment]) -> Result<u64, Error> {
        let (count, segments) = (segments.len() as u32, segments.as_mut_ptr() as u64);
        control(CONTROL_COPY, &mut CopyBatch { domain: self.id, count, segments })
    }

    /// Sends an MSI, and returns the wake mask.
    pub fn interrupt(&mut self, vcpu: u64, vector: u8) -> u32 {
        let address = cpu::apic::XAPIC_BASE | vcpu << 12;
        let mut interrupt = Interrupt { domain: self.id, data: vector.into(), address };
        let mask = control(CONTROL_INTERRUPT, &mut interrupt).unwrap() as u32;
        self.wake(mask);
        mask
    }

    fn wake(&mut self, mask: u32) {
        for (index, vcpu) in self.vcpus.iter_mut().enumerate() {
            if mask & 1 << index != 0 {
                vcpu.asleep_until = 0;
            }
        }
    }

    /// Runs one vCPU for at most a slice. What the caller sets in the result goes to its next run.
    pub fn run_once(&mut self, index: usize) -> &mut Run {
        let Vcpu { run, asleep_until } = &mut self.vcpus[index];
        (run.domain, run.vcpu) = (self.id, index as u32);
        let deadline = |run: &Run| if run.deadline == 0 { NEVER } else { run.deadline };
        run.armed = deadline(run).min(cpu::now() + SLICE);
        timer::interrupt_at(run.armed);
        control(CONTROL_RUN_VCPU, run).unwrap();
        timer::stop();
        *asleep_until = if run.exit == EXIT_HALT { deadline(run) } else { 0 };
        let mask = run.wake;
        self.wake(mask);
        self.current = index;
        &mut self.vcpus[index].run
    }

    /// Runs the vCPUs in turn, until one needs the test or all have halted with no timer set.
    pub fn run(&mut self) -> &mut Run {
        let mut slices = 0;
        loop {
            let now = cpu::now();
            let turns = (1..=self.vcpu_count).map(|turn| (self.current + turn) % self.vcpu_count);
            let next = turns.min_by_key(|&index| self.vcpus[index].asleep_until.max(now)).unwrap();
            if self.vcpus[next].asleep_until == NEVER {
                break;
            }
            cpu::spin_until(self.vcpus[next].asleep_until);
            let run = self.run_once(next);
            match (run.exit, run.address as u16) {
                (EXIT_YIELD | EXIT_HALT, _) => slices += 1,
                (EXIT_PORT_WRITE, PORT_TEXT) => console::transmit(run.data as u8),
                (EXIT_PORT_WRITE, PORT_FAILED) => panic!("the guest failed"),
                _ => break,
            }
            assert!(slices < PATIENCE, "the guest hangs");
        }
        &mut self.vcpus[self.current].run
    }

    /// Runs the guest to its next exit, which must be `exit`.
    #[track_caller]
    pub fn expect(&mut self, exit: u32) -> &mut Run {
        let run = self.run();
        assert_eq!(run.exit, exit, "{run:x?}");
        run
    }

    /// Runs the guest until it pauses, and returns what it reports.
    #[track_caller]
    pub fn run_to_pause(&mut self) -> u64 {
        let run = self.expect(EXIT_PORT_WRITE);
        assert_eq!(run.address, PORT_PAUSE.into());
        run.data
    }

    /// Runs the guest until its program returns.
    #[track_caller]
    pub fn finish(&mut self) {
        assert_eq!(self.expect(EXIT_PORT_WRITE).address, PORT_FINISHED.into());
    }

    pub fn set_paused(&self, paused: bool) {
        control(CONTROL_PAUSE, &mut Pause { domain: self.id, paused: paused.into() }).unwrap();
    }

    pub fn stop(&self, reason: u32) {
        control(CONTROL_STOP, &mut Stop { domain: self.id, reason }).unwrap();
    }

    /// Lets the program finish, and then crashes the guest.
    #[track_caller]
    pub fn finish_and_crash(&mut self) {
        self.finish();
        self.stop(STOP_DESTROYED);
    }

    pub fn destroy(&self) -> Result<(), Error> {
        control(CONTROL_DESTROY, &mut Target { domain: self.id, reserved: 0 }).map(drop)
    }

    /// Ends the guest in whatever state it is, journals and all.
    pub fn discard(self) {
        self.stop(STOP_DESTROYED);
        let mut query = Query { domain: self.id, flags: QUERY_NEXT, ..Query::default() };
        while log_op(LOG_OP_QUERY, &mut query).is_ok() {
            let journal = self.journal(query.fs);
            journal.recover(RECOVER_PAUSE, 0).unwrap();
            journal.cleanup(CLEANUP_DISCARD).unwrap();
        }
        self.destroy().unwrap();
    }
}
