//! The life of a device model: it shuts itself in, starts its guest, and serves it to its end.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::sync::{Arc, OnceLock};
use std::{process, thread};

use anyhow::{Context, Result, anyhow};
use holdfast_machine::{self as machine, DiskOptions, Domain, Event, Machine, Spec};
use holdfast_storage::Discard;

use crate::channel::{Channel, Descriptors, Slot};
use crate::domain::RealDomain;
use crate::logging::Logging;
use crate::protocol::{Boot, Guest, Job, Message, Order, Question, Reply, Summary, Traffic};
use crate::supervisor::{Supervisor, fitted};
use crate::tap::Tap;
use crate::{sandbox, signals};

/// A device model that is inside its sandbox, and has yet to read anything of its guest's.
pub struct Confined {
    pub job: Job,
    pub descriptors: Descriptors,
    discards: BTreeMap<usize, Discard>,
    supervisor: &'static Supervisor,
}

impl Confined {
    /// Takes a job from the channel on standard input, and enters the sandbox. The process must
    /// have only one thread.
    pub fn enter() -> Result<Self> {
        signals::block();
        sandbox::close_inherited_descriptors()?;
        let channel = Channel::from(io::stdin().as_fd().try_clone_to_owned()?);
        let (job, descriptors): (Job, _) =
            channel.receive_down_long().context("only a guest's supervisor runs this")?;
        let supervisor = &*Box::leak(Box::new(Supervisor::new(channel)));
        std::panic::set_hook(Box::new(|panic| {
            supervisor.warn(&format!("the device model {panic}"));
            process::abort();
        }));
        let enter = || {
            let mut discards = BTreeMap::new();
            for (index, disk) in job.guest.iter().flat_map(|guest| &guest.disks).enumerate() {
                let file = File::from(descriptors.get(disk.file).try_clone_to_owned()?);
                discards.insert(index, Discard::of(&file).context("cannot examine a disk")?);
            }
            sandbox::enter(&job).context("cannot make the device model's sandbox")?;
            Ok(discards)
        };
        let discards = enter().inspect_err(|error| tell_start(supervisor, Err(error)))?;
        Ok(Self { job, descriptors, discards, supervisor })
    }

    /// Does the job.
    pub fn work(self) -> Result<()> {
        static MODEL: OnceLock<Model> = OnceLock::new();
        let Self { job: Job { boot, guest, .. }, mut descriptors, discards, supervisor } = self;
        let Some(guest) = guest else {
            tell_start(supervisor, check_boot(&boot, &mut descriptors).as_ref().copied());
            return Ok(());
        };
        spawn("signals", move || supervisor.tell(Message::Signalled(signals::wait())));
        spawn("orders", move || obey(supervisor, &MODEL));

        let model = Model::start(boot, guest, descriptors, discards, supervisor);
        let model = model.map(|model| MODEL.get_or_init(|| model));
        tell_start(supervisor, model.as_ref().map(drop));
        model.map(|model| model.serve(supervisor))
    }
}

fn tell_start(supervisor: &Supervisor, outcome: Result<(), &anyhow::Error>) {
    supervisor.tell(Message::Started(outcome.map_err(|error| fitted(&format!("{error:#}")))));
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) {
    thread::Builder::new().name(name.into()).spawn(work).expect("a thread can be started");
}

fn check_boot(boot: &Boot, files: &mut Descriptors) -> Result<()> {
    let (kernel, ramdisk) = (files.take(boot.kernel), boot.ramdisk.map(|slot| files.take(slot)));
    machine::check_boot(&kernel, ramdisk.as_ref(), &boot.cmdline, boot.memory_bytes)
        .map_err(|error| anyhow!("{error}"))
}

fn obey(supervisor: &'static Supervisor, model: &'static OnceLock<Model>) {
    while let Ok((order, descriptors)) = supervisor.next_order() {
        let Order::Ask { number, question } = order else {
            // The supervisor has stopped the domain, and reports it if that fails.
            _ = model.wait().machine.destroy();
            continue;
        };
        let may_be_slow = matches!(question, Question::Settle { .. } | Question::Trace(_));
        let answer = move || {
            let outcome = match question {
                Question::AreYouThere => Ok(Reply::Done),
                _ => model.wait().answer(question, descriptors),
            };
            let outcome = outcome.map_err(|error| fitted(&format!("{error:#}")));
            supervisor.tell(Message::Answer { number, outcome });
        };
        if may_be_slow { spawn("answer", answer) } else { answer() }
    }
}

/// A running guest.
struct Model {
    machine: Machine,
    logging: Logging,
}

impl Model {
    fn start(
        boot: Boot,
        guest: Guest,
        mut files: Descriptors,
        discards: BTreeMap<usize, Discard>,
        supervisor: &'static Supervisor,
    ) -> Result<Self> {
        let vcpus = guest.vcpus.iter().map(|&slot| files.take(slot)).collect();
        let domain: Arc<dyn Domain> =
            Arc::new(RealDomain::new(files.take(guest.hypervisor), guest.domain, vcpus));
        let logging = Logging::new(&domain, &guest.disks, &mut files, supervisor);
        let mut options = DiskOptions::default();
        (options.logged, options.discards) = (logging.disks(), discards);
        options.no_discard =
            (0..guest.disks.len()).filter(|&at| guest.disks[at].no_discard).collect();

        let machine = Machine::start_with(domain, spec(boot, &guest, &mut files), options)
            .map_err(|error| anyhow!("{error}"))?;

        let mut forward = |from: Option<Slot>, to: Option<Box<dyn Write + Send>>| {
            if let Some((mut from, mut to)) = from.map(|slot| files.take::<File>(slot)).zip(to) {
                spawn("console input", move || _ = io::copy(&mut from, &mut to));
            }
        };
        forward(guest.serial.input, Some(machine.serial_input()));
        for (index, channel) in guest.channels.iter().enumerate() {
            forward(channel.input, machine.channel_input(index));
        }
        Ok(Self { machine, logging })
    }

    fn serve(&self, supervisor: &Supervisor) {
        let rip = loop {
            match self.machine.next_event() {
                Event::WildWrite => supervisor.tell(Message::WildWrite),
                Event::JournalHeld => supervisor.tell(Message::JournalHeld),
                Event::Warning(warning) => supervisor.warn(&warning),
                Event::Stopped { rip, .. } => break rip,
            }
        };
        supervisor.tell(Message::Stopped { rip });
        self.logging.note_guest_ended();
        // This waits for the disk requests in flight, which must not land after a checkpoint.
        if let Err(error) = self.machine.finish() {
            supervisor.warn(&error.to_string());
        }
        let home = self.logging.finish();
        let summary =
            Summary { traffic: self.traffic(), exit_code: self.machine.exit_code(), home };
        supervisor.tell(Message::Finished(summary));
    }

    fn answer(&self, question: Question, mut files: Descriptors) -> Result<Reply> {
        match question {
            Question::AreYouThere => {}
            Question::PressPowerButton => self.machine.press_power_button(),
            Question::SetPaused(paused) => self.machine.set_paused(paused)?,
            Question::Traffic => return Ok(Reply::Traffic(self.traffic())),
            Question::Trace(slot) => {
                let file = slot.map(|slot| files.take(slot));
                self.machine.trace_disks(file).context("the last trace is cut short")?;
            }
            Question::Settle { disk, fs } => {
                return self.logging.settle(disk, fs).map(Reply::IsHome);
            }
        }
        Ok(Reply::Done)
    }

    fn traffic(&self) -> Traffic {
        let disks = self.logging.correct(self.machine.disk_counters());
        let networks = self.machine.network_counters();
        Traffic {
            disk_read_bytes: disks.iter().map(|disk| disk.read_bytes).sum(),
            disk_write_bytes: disks.iter().map(|disk| disk.write_bytes).sum(),
            disk_writes: disks.iter().map(|disk| disk.writes).sum(),
            disk_flushes: disks.iter().map(|disk| disk.flushes).sum(),
            log_write_bytes: self.logging.written(),
            network_received_bytes: networks.iter().map(|network| network.received_bytes).sum(),
            network_sent_bytes: networks.iter().map(|network| network.sent_bytes).sum(),
        }
    }
}

fn spec(boot: Boot, guest: &Guest, files: &mut Descriptors) -> Spec {
    let disks = guest.disks.iter().map(|disk| machine::Disk {
        file: files.take(disk.file),
        read_only: disk.read_only,
        id: disk.id.clone(),
    });
    let disks = disks.collect();
    let channels = guest
        .channels
        .iter()
        .map(|channel| machine::Channel { output: Box::new(files.take::<File>(channel.output)) });
    let channels = channels.collect();
    let networks = guest
        .cards
        .iter()
        .map(|card| machine::Network { tap: Box::new(Tap(files.take(card.tap))), mac: card.mac });
    let networks = networks.collect();
    Spec {
        kernel: files.take(boot.kernel),
        ramdisk: boot.ramdisk.map(|slot| files.take(slot)),
        cmdline: boot.cmdline,
        memory_bytes: boot.memory_bytes,
        vcpus: guest.vcpus.len() as u32,
        disks,
        serial: Box::new(files.take::<File>(guest.serial.output)),
        channels,
        networks,
        watchdog: guest.watchdog,
        paused: guest.paused,
    }
}
