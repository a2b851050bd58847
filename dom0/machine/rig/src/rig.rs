//! A machine on a fake domain, and the accesses that a guest's CPU would make to it.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::sync::{Arc, Mutex};

use guest_abi::vcpu::*;
use holdfast_machine::{DiskOptions, Error, Event, Machine, Spec, StopReason};
use zerocopy::FromZeros;

use crate::fake_domain::FakeDomain;
use crate::kernels;

pub const MEMORY: u64 = 64 << 20;
/// Where the moves that reach device memory are put.
const CODE: u64 = 0x1000;

pub fn file(bytes: &[u8]) -> File {
    let file = tempfile::tempfile().unwrap();
    file.write_all_at(bytes, 0).unwrap();
    file
}

pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// A machine with no optional device.
pub fn spec() -> Spec {
    Spec {
        kernel: file(&kernels::elf(b"code")),
        ramdisk: None,
        cmdline: String::new(),
        memory_bytes: MEMORY,
        vcpus: 1,
        disks: Vec::new(),
        serial: Box::new(io::sink()),
        channels: Vec::new(),
        networks: Vec::new(),
        paused: false,
        watchdog: false,
    }
}

/// Output that a test can read back.
#[derive(Clone, Default)]
pub struct Recorder(Arc<Mutex<Vec<u8>>>);

impl Recorder {
    pub fn bytes(&self) -> Vec<u8> {
        self.0.lock().unwrap().clone()
    }
}

impl Write for Recorder {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// An exit of vCPU 0.
pub fn exit(exit: u32, address: u64, size: u32, data: u64) -> Run {
    Run { exit, address, size, data, ..Run::new_zeroed() }
}

/// A PCI function: its slot and its number there.
pub type Function = (u32, u32);

pub struct Rig {
    pub machine: Machine,
    pub domain: Arc<FakeDomain>,
}

impl Rig {
    pub fn try_start(spec: Spec) -> Result<Self, Error> {
        let domain = Arc::new(FakeDomain::new(spec.memory_bytes));
        Ok(Self { machine: Machine::start(domain.clone(), spec)?, domain })
    }

    pub fn start_with(spec: Spec, options: DiskOptions) -> Self {
        let domain = Arc::new(FakeDomain::new(spec.memory_bytes));
        Self { machine: Machine::start_with(domain.clone(), spec, options).unwrap(), domain }
    }

    pub fn start(spec: Spec) -> Self {
        Self::try_start(spec).unwrap()
    }

    pub fn read(&self, address: u64, len: usize) -> Vec<u8> {
        self.domain.state().read(address, len)
    }

    pub fn number(&self, address: u64, len: usize) -> u64 {
        self.domain.state().number(address, len)
    }

    pub fn write(&self, address: u64, bytes: &[u8]) {
        self.domain.state().write(address, bytes);
    }

    pub fn input(&self, port: u64, size: u32) -> u64 {
        self.domain.exit(exit(EXIT_PORT_READ, port, size, 0)).data
    }

    pub fn output(&self, port: u64, size: u32, value: u64) {
        self.domain.exit(exit(EXIT_PORT_WRITE, port, size, value));
    }

    /// `mov eax, [edi]`
    pub fn load(&self, address: u64) -> u64 {
        self.access(&[0x8b, 0x07], address, 0)
    }

    /// `mov [edi], eax`
    pub fn store(&self, address: u64, value: u64) {
        self.access(&[0x89, 0x07], address, value);
    }

    fn access(&self, code: &[u8], address: u64, rax: u64) -> u64 {
        self.write(CODE, code);
        let mut run = exit(EXIT_MMIO, address, 0, 0);
        (run.registers.rip, run.registers.code_bits, run.registers.general[0]) = (CODE, 32, rax);
        self.domain.exit(run).registers.general[0]
    }

    fn select(&self, (slot, function): Function, offset: u64) -> u64 {
        self.output(0xcf8, 4, u64::from(1 << 31 | slot << 11 | function << 8) | offset & !3);
        0xcfc + offset % 4
    }

    pub fn config(&self, function: Function, offset: u64, size: u32) -> u64 {
        self.input(self.select(function, offset), size)
    }

    pub fn set_config(&self, function: Function, offset: u64, size: u32, value: u64) {
        self.output(self.select(function, offset), size, value);
    }

    pub fn bar(&self, function: Function, index: u64) -> u64 {
        self.config(function, 0x10 + 4 * index, 4) & !3
    }

    pub fn take_interrupts(&self) -> Vec<(u64, u32)> {
        std::mem::take(&mut self.domain.state().interrupts)
    }

    /// Waits for the guest to end, and checks that the owner hears the same reason.
    pub fn stop_reason(&self) -> StopReason {
        let stopped = self.domain.wait_until(|state| state.stopped.is_some()).stopped;
        loop {
            if let Event::Stopped { reason, .. } = self.machine.next_event() {
                assert_eq!(Some(reason), stopped);
                return reason;
            }
        }
    }

    /// Ends the guest, and returns the warnings that were not yet taken.
    pub fn warnings(&self) -> Vec<String> {
        self.machine.finish().unwrap();
        let warning = || match self.machine.next_event() {
            Event::Warning(text) => Some(text),
            _ => None,
        };
        std::iter::from_fn(warning).collect()
    }
}
