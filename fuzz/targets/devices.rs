//! Whatever a guest does to its devices, each exit is answered, no thread panics, no disk grows,
//! a read-only disk stays as it was, and the machine can be ended.

#![cfg_attr(fuzzing, no_main)]

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixDatagram;
use std::thread;

use guest_abi::PAGE_SIZE;
use guest_abi::vcpu::{EXIT_MMIO, EXIT_PORT_STRING, RUN_SET_REGISTERS};
use holdfast_fuzz::Input;
use holdfast_machine::{Channel, Disk, Network, Spec, Tap, disk_number};
use holdfast_machine_rig::driver::{
    CONFIG_MSI, Driver, MSI_ADDRESS, Ring, STATUS, VERSION_1, WRITE,
};
use holdfast_machine_rig::fake_domain::State;
use holdfast_machine_rig::rig::{self, Function, Recorder, Rig};
use rustix::fs::{MemfdFlags, memfd_create};
use zerocopy::IntoBytes;

holdfast_fuzz::target!(
    devices,
    seeds: 150,
    bytes: 600,
    reaches: [
        "broken", "emulated", "read", "written", "flushed", "cleared", "printed", "sent", "ended",
    ],
);

const MEMORY: u64 = 3 << 20;
const CODE: u64 = 0x2000;
const PAGE_TABLES: u64 = 0x3000;
const DATA: u64 = 0x1_0000;
const RINGS: u64 = 0x10_0000;
const DISK_CONTENT: [u8; 16 * 512] = [0xd1; _];

const DISK: Function = (disk_number(0), 0);
const READ_ONLY_DISK: Function = (disk_number(1), 0);
const CHANNEL: Function = (2, 0);
const CARD: Function = (3, 0);
const ENTROPY: Function = (1, 2);
const PVPANIC: Function = (1, 0);
/// With the host bridge and the watchdog.
const NOT_VIRTIO: [Function; 3] = [(0, 0), PVPANIC, (1, 1)];
const RTC: u64 = 0x70;
const IOAPIC: u64 = 0xfec0_0000;

/// One end of a pair of sockets.
struct FakeTap(UnixDatagram);

impl AsFd for FakeTap {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Tap for FakeTap {
    fn set_offloads(&self, _tun_flags: u32) -> io::Result<()> {
        Ok(())
    }
}

/// In memory, where a flush takes no time.
fn image() -> File {
    let mut file = File::from(memfd_create("disk", MemfdFlags::CLOEXEC).unwrap());
    file.write_all(&DISK_CONTENT).unwrap();
    file
}

fn devices(input: &mut Input) {
    let (images, output) = ([image(), image()], Recorder::default());
    let disk = |index: usize| {
        let file = images[index].try_clone().unwrap();
        Disk { file, read_only: index == 1, id: "disk".into() }
    };
    let (tap, cable) = UnixDatagram::pair().unwrap();
    [&tap, &cable].iter().for_each(|end| end.set_nonblocking(true).unwrap());
    let function = input.pick(&[DISK, DISK, DISK, READ_ONLY_DISK, CHANNEL, CARD, CARD, ENTROPY]);
    let card = Network { tap: Box::new(FakeTap(tap)), mac: [2; 6] };
    let rig = Rig::start(Spec {
        memory_bytes: MEMORY,
        disks: vec![disk(0), disk(1)],
        channels: vec![Channel { output: Box::new(output.clone()) }],
        networks: Vec::from_iter((function == CARD).then_some(card)),
        watchdog: true,
        ..rig::spec()
    });
    // A write waits for the guest, or for its end.
    let keyboard = match function {
        CHANNEL => rig.machine.channel_input(0),
        _ => input.one_in(4).then(|| rig.machine.serial_input()),
    };
    let typist = keyboard.map(|mut keys| thread::spawn(move || _ = keys.write_all(&[b'k'; 999])));

    let driver = Driver::probe(&rig, function);
    let mut guest = Guest { input, driver, rings: Vec::new(), cable };
    guest.open();
    guest.wait_for_first_requests();
    while !guest.input.is_used_up() && rig.domain.state().stopped.is_none() {
        guest.step();
    }

    if rig.domain.state().stopped.is_some() {
        input.reach("ended");
    }
    let counters = rig.machine.finish().unwrap();
    typist.into_iter().for_each(|typist| typist.join().unwrap());
    let [_, read_only] = images.map(|image| {
        assert_eq!(image.metadata().unwrap().len(), DISK_CONTENT.len() as u64);
        let mut content = DISK_CONTENT;
        image.read_exact_at(&mut content, 0).unwrap();
        content
    });
    assert!(read_only == DISK_CONTENT, "the read-only disk has changed");
    for (outcome, count) in [
        ("read", counters[0].reads),
        ("written", counters[0].writes),
        ("flushed", counters[0].flushes),
        ("cleared", counters[0].cleared_bytes),
        ("printed", output.bytes().len() as u64),
        ("sent", rig.machine.network_counters().iter().map(|card| card.sent_frames).sum()),
    ] {
        if count > 0 {
            input.reach(outcome);
        }
    }
}

/// A guest with a driver for one virtio device, and no scruples about the others.
struct Guest<'a, 'b> {
    input: &'a mut Input<'b>,
    driver: Driver<'a>,
    rings: Vec<Ring<'a>>,
    cable: UnixDatagram,
}

impl Guest<'_, '_> {
    /// Sets the device up afresh, with requests waiting.
    fn open(&mut self) {
        let driver = &self.driver;
        let refused = if self.input.one_in(2) { self.input.edgy() } else { 0 };
        driver.negotiate(driver.offered() & !refused | VERSION_1);
        let queues = 1 + u64::from([CHANNEL, CARD].contains(&driver.function));
        let size = if driver.function == ENTROPY { 8 } else { 16 };
        driver.rig.write(RINGS, &[0; 0x1_0000]);
        self.rings = (0..queues).map(|n| driver.ring(n, size, RINGS + n * 0x8000)).collect();
        for queue in 0..self.rings.len() {
            (0..=self.input.below(4)).for_each(|_| self.add_request(queue));
            let ring = &self.rings[queue];
            self.driver.rig.write(ring.available + 2, ring.added.as_bytes());
        }
        let used_index = self.rings.last().unwrap().used + 2;
        self.driver.rig.domain.state().traps.insert(used_index, Box::new(|_| {}));
        self.driver.go();
    }

    /// So that they are served however threads are scheduled. Later requests race with the guest.
    fn wait_for_first_requests(&mut self) {
        let (rig, ring) = (self.driver.rig, self.rings.last().unwrap());
        let broken = |it: &State| it.interrupts.contains(&(MSI_ADDRESS, CONFIG_MSI));
        // What the used ring holds proves nothing, since a read may be aimed at it. So `open` has
        // set a trap, which goes when the device writes its index.
        let state =
            rig.domain.wait_until(|it| broken(it) || !it.traps.contains_key(&(ring.used + 2)));
        if broken(&state) {
            self.input.reach("broken");
        }
    }

    fn add_request(&mut self, queue: usize) {
        let (input, rig) = (&mut *self.input, self.driver.rig);
        let at = DATA + input.below(8) * PAGE_SIZE;
        let mut buffers = match (self.driver.function, queue) {
            (CHANNEL | CARD, 1) => vec![(at, 12, 0), (at + 64, input.below(200) as u32, 0)],
            (CHANNEL | CARD | ENTROPY, _) => vec![(at, input.below(512) as u32, WRITE)],
            _ => {
                // Read, write, flush, identify, discard and zero.
                let kinds = [(0, 1024, WRITE), (1, 512, 0), (4, 0, 0), (8, 20, WRITE)];
                let (kind, len, flags) = match input.below(6) {
                    n @ 0..4 => kinds[n as usize],
                    n => (2 * n + 3, 16, 0),
                };
                let sector = input.below(18);
                let mut words = [kind, sector, sector, input.below(4) | input.below(2) << 32];
                input.spoil(words.as_mut_bytes());
                rig.write(at, words.as_bytes());
                vec![(at, 16, 0), (at + 16, len, flags), (at + 2048, 1, WRITE)]
            }
        };
        if input.one_in(4) {
            let spoilt = input.index(buffers.len());
            let (address, len, flags) = &mut buffers[spoilt];
            match input.below(4) {
                0 => *address = input.edgy(),
                1 => *address = MEMORY - input.below(32),
                2 => *len = input.edgy() as u32,
                _ => *flags = input.below(8) as u16,
            }
        }
        self.rings[queue].add(&buffers);
    }

    fn step(&mut self) {
        let Self { input, driver, rings, cable } = self;
        let (rig, queue) = (driver.rig, input.index(rings.len()));
        let ring = &rings[queue];
        let any_function = input.pick(&[&NOT_VIRTIO[..], &[driver.function; 2]].concat());
        match input.below(19) {
            0..4 => {
                self.add_request(queue);
                self.rings[queue].kick();
            }
            4 => self.open(),
            5 => {
                let place = input.pick(&[ring.base, ring.available, ring.used, DATA]);
                rig.write(place + input.below(64), input.bytes(16));
                ring.kick();
            }
            6 => _ = rig.domain.state().protected.insert(input.pick(&[DATA, ring.used])),
            7 => {
                let header = [input.below(4) as u8, input.below(6) as u8, 0, 0, 0, 0, 0, 0, 0, 0];
                _ = cable.send(&[&header, input.bytes(255)].concat());
            }
            8 => driver.set(STATUS, 1, input.below(16)),
            9 => {
                let port = driver.common + input.below(0x80);
                self.access_port(port);
            }
            10 => {
                let serial = 0x3f8 + input.below(8);
                let port = input.pick(&[serial, serial, serial, RTC, RTC + 1, 0xcf8, 0xcfd]);
                let port = input.mostly(port) & 0xffff;
                self.access_port(port);
            }
            11 => {
                let (offset, size) = (input.below(256), input.pick(&[4, 2, 1]));
                rig.set_config(any_function, offset, size, input.edgy());
                rig.config(any_function, offset, size);
            }
            12 | 13 => {
                let bar = rig.bar(any_function, input.below(2));
                let address = input.pick(&[bar, IOAPIC]) + input.below(8) * 4;
                // The watchdog lets a write through only after these.
                if input.one_in(2) {
                    [0x80, 0x86].into_iter().for_each(|key| rig.store(bar + 0xc, key));
                }
                rig.store(address, input.edgy());
                rig.load(address);
            }
            14 => {
                rig.output(RTC, 1, input.below(0x40));
                rig.input(RTC + 1, 1);
            }
            15 => {
                rig.store(IOAPIC, input.below(0x48));
                rig.store(IOAPIC + 0x10, input.edgy());
                rig.load(IOAPIC + 0x10);
            }
            // Each of these can end the guest.
            16 if input.one_in(4) => {
                let port = input.pick(&[0x64, 0xf4, 0x600, 0xcf9, rig.bar(PVPANIC, 0) & 0xffff]);
                self.access_port(port);
            }
            _ => self.execute(),
        }
    }

    fn access_port(&mut self, port: u64) {
        let size = self.input.pick(&[1, 2, 4]);
        let value = if self.input.one_in(2) { self.input.edgy() } else { self.input.below(256) };
        self.driver.rig.output(port, size, value);
        self.driver.rig.input(port, size);
    }

    /// An exit at any instruction, in any mode, behind any page tables.
    fn execute(&mut self) {
        const PAGING: u64 = 1 << 31;
        const LONG_MODE: u64 = 1 << 10;
        let (input, rig) = (&mut *self.input, self.driver.rig);
        let opcodes = [0x8b, 0x89, 0x88, 0xc7, 0xa1, 0x63, 0x6c, 0x6f, 0x0f, 0xf3, 0x66, 0x48];
        let mut run = if input.one_in(2) {
            rig::exit(EXIT_PORT_STRING, input.pick(&[0x3f8, 0xcfc, self.driver.common]), 0, 0)
        } else {
            rig::exit(EXIT_MMIO, self.driver.table + input.below(4096), 0, 0)
        };
        let registers = &mut run.registers;
        registers.general.fill(input.mostly(DATA + PAGE_SIZE - 1));
        registers.code_bits = input.pick(&[64, 32, 16]);
        registers.rflags = input.mostly(0);
        registers.cs_base = input.mostly(0);
        let rip = CODE - input.below(4);
        rig.write(rip, &[&[input.pick(&opcodes)], input.bytes(15)].concat());
        registers.rip = input.mostly(rip);
        if input.one_in(2) {
            // At every level, the first entry leads back to this table or is a large page.
            let mut entries = [PAGE_TABLES | input.pick(&[3, 0x83]), 0x1003, 0x2003, 0];
            input.spoil(entries.as_mut_bytes());
            rig.write(PAGE_TABLES, entries.as_bytes());
            (registers.cr0, registers.cr3) = (PAGING, input.mostly(PAGE_TABLES));
            (registers.cr4, registers.efer) = (input.edgy(), input.pick(&[LONG_MODE, 0]));
        }
        if rig.domain.exit(run).flags == RUN_SET_REGISTERS {
            input.reach("emulated");
        }
    }
}
