//! A running guest, as its owner sees it.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::{self, Write};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};

use guest_abi::control::MAX_DISKS;
use guest_abi::vcpu::MAX_VCPUS;
use holdfast_storage::Discard;

use crate::board::Board;
use crate::guest::Guest;
use crate::ioapic::Ioapic;
use crate::rtc::Rtc;
use crate::serial::Serial;
use crate::virtio::block::{self, Block, Service};
use crate::virtio::console::Console;
use crate::virtio::entropy::Entropy;
use crate::virtio::network::Card;
use crate::watchdog::Watchdog;
use crate::{DiskCounters, Domain, Error, Event, NetworkCounters, Spec, StopReason};
use crate::{LoggedDisks, MAX_CHANNELS, MAX_NETWORKS};
use crate::{layout, loader, pci, pvpanic, vcpu, virtio};

/// What sets some disks apart, by their index in [`Spec::disks`].
#[derive(Default)]
#[non_exhaustive]
pub struct DiskOptions {
    pub logged: LoggedDisks,
    /// These offer no discard, and keep the space that is zeroed.
    pub no_discard: BTreeSet<usize>,
    /// How these take a discard. For the others, the machine looks that up in sysfs.
    pub discards: BTreeMap<usize, Discard>,
}

/// A running guest. Every method may be called from any thread. Dropping it finishes it.
pub struct Machine {
    guest: Arc<Guest>,
    ioapic: Arc<Ioapic>,
    serial: Arc<Serial>,
    watchdog: Option<Arc<Watchdog>>,
    networks: Vec<Arc<Mutex<NetworkCounters>>>,
    paused: Mutex<bool>,
    channels: Vec<Arc<Console>>,
    disks: Vec<Arc<Block>>,
    /// The threads that hold the disks. The others end by themselves and are not waited for,
    /// since one may be blocked on output that nobody reads.
    disk_threads: Mutex<Vec<JoinHandle<()>>>,
}

impl Machine {
    /// Loads the kernel into `domain` and runs it, on threads of the machine's own.
    pub fn start(domain: Arc<dyn Domain>, spec: Spec) -> Result<Machine, Error> {
        Self::start_with_log(domain, spec, LoggedDisks::new())
    }

    /// The same for a guest some of whose disks have their commits logged.
    pub fn start_with_log(
        domain: Arc<dyn Domain>,
        spec: Spec,
        logged_disks: LoggedDisks,
    ) -> Result<Machine, Error> {
        Self::start_with(domain, spec, DiskOptions { logged: logged_disks, ..Default::default() })
    }

    /// The same with any options for its disks.
    pub fn start_with(
        domain: Arc<dyn Domain>,
        spec: Spec,
        options: DiskOptions,
    ) -> Result<Machine, Error> {
        let DiskOptions { logged: logged_disks, no_discard, discards } = options;
        check_count("vCPUs", spec.vcpus as usize, 1, MAX_VCPUS as usize)?;
        check_count("disks", spec.disks.len(), 0, MAX_DISKS as usize)?;
        check_count("channels", spec.channels.len(), 0, MAX_CHANNELS)?;
        check_count("network cards", spec.networks.len(), 0, MAX_NETWORKS)?;
        let entry = loader::load(&*domain, &spec)?;

        let guest = Guest::new(domain);
        let ioapic = Arc::new(Ioapic::new(guest.clone()));
        let serial = Arc::new(Serial::new(&guest, ioapic.clone(), spec.serial));
        let mut machine = Machine {
            guest: guest.clone(),
            ioapic: ioapic.clone(),
            serial: serial.clone(),
            watchdog: None,
            networks: Vec::new(),
            paused: Mutex::new(false),
            channels: Vec::new(),
            disks: Vec::new(),
            disk_threads: Mutex::default(),
        };

        let mut pci = pci::Bus::new();
        pvpanic::plug(&mut pci, guest.clone());
        if spec.watchdog {
            let watchdog = Watchdog::plug(&mut pci, guest.clone());
            machine.watchdog = Some(watchdog.clone());
            spawn("watchdog".into(), move || _ = watchdog.run())?;
        }
        virtio::plug(&mut pci, layout::ENTROPY, Arc::new(Entropy::new(&guest)));
        for (index, network) in spec.networks.into_iter().enumerate() {
            let card = Arc::new(Card::new(&guest, index, network));
            virtio::plug(&mut pci, layout::network_location(index), card.clone());
            machine.networks.push(card.counters());
            let end = guest.end_pipe();
            let end = end.map_err(|source| Error::Io { action: "make a pipe", source })?;
            let sender = card.clone();
            spawn(format!("transmit {index}"), move || _ = sender.transmit())?;
            spawn(format!("receive {index}"), move || _ = card.receive(&end))?;
        }
        for (index, channel) in spec.channels.into_iter().enumerate() {
            let console = Arc::new(Console::new(&guest, index, channel));
            virtio::plug(&mut pci, layout::channel_location(index), console.clone());
            machine.channels.push(console);
        }
        for (index, disk) in spec.disks.into_iter().enumerate() {
            let frees_space = !no_discard.contains(&index);
            let (logged, discard) =
                (logged_disks.get(&index).cloned(), discards.get(&index).copied());
            let service = Service::new(&guest, index, disk, logged, frees_space, discard)?;
            let block = service.block.clone();
            virtio::plug(&mut pci, layout::disk_location(index), block.clone());
            machine.disks.push(block);
            let thread = spawn(format!("disk {index}"), move || block::serve(service))?;
            machine.disk_threads.get_mut().unwrap().push(thread);
        }

        let started = guest.domain.start_vcpu(entry);
        started.map_err(|source| Error::Domain { action: "start the guest", source })?;
        if spec.paused {
            machine.set_paused(true)?;
        }
        let board =
            Arc::new(Board { guest, ioapic, serial, rtc: Rtc::default(), pci, logged_disks });
        // The first vCPU comes last, so that no guest runs in a machine that fails to start.
        for index in (0..spec.vcpus).rev() {
            let board = board.clone();
            spawn(format!("vcpu {index}"), move || vcpu::run(&board, index))?;
        }
        Ok(machine)
    }

    /// Waits for the next event. From [`Event::Stopped`] on, it never waits.
    pub fn next_event(&self) -> Event {
        self.guest.events.next()
    }

    /// Types into `ttyS0`. A write waits while the guest is behind, and fails once it has ended.
    pub fn serial_input(&self) -> Box<dyn Write + Send> {
        self.serial.clone().input()
    }

    /// As [`Machine::serial_input`], for `Spec::channels[index]`.
    pub fn channel_input(&self, index: usize) -> Option<Box<dyn Write + Send>> {
        self.channels.get(index).cloned().map(Console::input)
    }

    /// Each disk's counters so far.
    pub fn disk_counters(&self) -> Vec<DiskCounters> {
        self.disks.iter().map(|disk| disk.counters()).collect()
    }

    /// Writes each disk request to `file` from now on, or stops. An error is that of the last file.
    pub fn trace_disks(&self, file: Option<File>) -> io::Result<()> {
        self.guest.trace.switch_to(file)
    }

    /// Each network card's counters so far.
    pub fn network_counters(&self) -> Vec<NetworkCounters> {
        self.networks.iter().map(|counters| *counters.lock().unwrap()).collect()
    }

    /// Asks the guest to shut down. It may not be listening.
    pub fn press_power_button(&self) {
        self.ioapic.pulse(layout::POWER_BUTTON_IRQ);
    }

    /// Stops or resumes the guest's vCPUs and its watchdog. Its clock runs on, and its devices
    /// finish the requests that they have.
    pub fn set_paused(&self, paused: bool) -> Result<(), Error> {
        let mut is_paused = self.paused.lock().unwrap();
        let action = if paused { "pause the guest" } else { "unpause the guest" };
        self.guest.domain.set_paused(paused).map_err(|source| Error::Domain { action, source })?;
        self.watchdog.iter().for_each(|watchdog| watchdog.set_held(paused));
        *is_paused = paused;
        Ok(())
    }

    pub fn is_paused(&self) -> bool {
        *self.paused.lock().unwrap()
    }

    /// What the guest wrote to port 0xf4, if that is how it ended.
    pub fn exit_code(&self) -> Option<u32> {
        self.guest.exit_code.get().copied()
    }

    /// Crashes the guest, unless it has ended already. [`Event::Stopped`] follows.
    pub fn destroy(&self) -> Result<(), Error> {
        let stopped = self.guest.stop(StopReason::Destroyed, None);
        stopped.map_err(|source| Error::Domain { action: "stop the guest", source })
    }

    /// Destroys the guest if it still runs, and waits for the disk requests in flight. Those
    /// not yet begun are dropped. Afterwards, even on an error, the machine has closed its disks.
    pub fn finish(&self) -> Result<Vec<DiskCounters>, Error> {
        let destroyed = self.destroy();
        // The lock is held throughout, so that a second caller waits as well.
        for thread in self.disk_threads.lock().unwrap().drain(..) {
            // A thread that panicked has said so, and writes no more either.
            _ = thread.join();
        }
        destroyed.map(|()| self.disk_counters())
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        _ = self.finish();
    }
}

fn check_count(what: &'static str, count: usize, least: usize, most: usize) -> Result<(), Error> {
    let allowed = (least..=most).contains(&count);
    allowed.then_some(()).ok_or(Error::BadCount { what, count, least, most })
}

fn spawn(name: String, work: impl FnOnce() + Send + 'static) -> Result<JoinHandle<()>, Error> {
    let thread = thread::Builder::new().name(name).spawn(work);
    thread.map_err(|source| Error::Io { action: "start a thread", source })
}
