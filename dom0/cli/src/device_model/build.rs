//! Builds a guest from its config, or fails and leaves nothing behind.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Instant, SystemTime};

use anyhow::{Context, Result, anyhow};
use guest_abi::control::{
    self as abi, CREATE_LOG_WILD_WRITES, Create, DISK_READ_ONLY, STOP_DESTROYED,
};
use holdfast_driver::Hypervisor;
use holdfast_machine::{self as machine, DiskOptions, Machine, Spec, disk_number};

use super::DeviceModel;
use super::domain::RealDomain;
use super::logging::Logging;
use super::relay::{Overflow, Relay};
use crate::config::{Channel, Config, Connection, WildWrite};
use crate::guest::Guest;
use crate::logs::{self, EventLog, LogFile};
use crate::record::{CreationLock, Owner, Record, RecordFile, Report, run_path};
use crate::restart::History;
use crate::room::{self, Room};
use crate::status::FRAMES_PER_MB;
use crate::{admission, disk, tap};

/// How often a journal may take the memory between the wait for it and its use.
const MOST_RETRIES: u32 = 8;

/// What has been made so far. Dropping this undoes it.
struct Scaffold {
    hypervisor: Arc<Hypervisor>,
    domain: Option<u32>,
    paths: Vec<PathBuf>,
}

impl Scaffold {
    fn will_create(&mut self, path: &Path) {
        if path.symlink_metadata().is_err() {
            self.paths.push(path.to_owned());
        }
    }

    /// Listens on `path`, in place of a socket that a dead process left there.
    fn listen(&mut self, path: &Path) -> Result<UnixListener> {
        let is_socket = path.symlink_metadata().is_ok_and(|file| file.file_type().is_socket());
        if is_socket && is_abandoned(path) {
            let _ = fs::remove_file(path);
        }
        self.will_create(path);
        UnixListener::bind(path).with_context(|| format!("cannot listen on {}", path.display()))
    }

    fn keep(mut self) {
        self.domain = None;
        self.paths.clear();
    }
}

/// A datagram cannot reach a stream socket, so this disturbs no listener. The error tells
/// whether there is one.
fn is_abandoned(socket: &Path) -> bool {
    let probe = std::os::unix::net::UnixDatagram::unbound().and_then(|probe| probe.connect(socket));
    probe.is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
}

impl Drop for Scaffold {
    fn drop(&mut self) {
        // The files go first, while the domain still reserves their name.
        self.paths.iter().for_each(|path| drop(fs::remove_file(path)));
        if let Some(domain) = self.domain {
            let _ = self.hypervisor.stop(domain, STOP_DESTROYED);
            let _ = self.hypervisor.destroy(domain);
        }
    }
}

/// What to build.
pub struct Order<'a> {
    pub config: &'a Config,
    /// The serial console's first client.
    pub console: Option<UnixStream>,
    pub paused: bool,
    pub history: History,
}

/// A running guest, its ownership and its control socket.
pub struct Built {
    pub model: DeviceModel,
    pub owner: Owner,
    pub control: UnixListener,
}

/// Builds and starts a guest.
pub fn build(hypervisor: Hypervisor, order: Order<'_>, creating: CreationLock) -> Result<Built> {
    let Order { config, console, paused, history } = order;
    let (name, hypervisor) = (&config.name, Arc::new(hypervisor));
    let (kernel, ramdisk) = admission::open_images(config)?;
    let guests = Guest::all(&hypervisor)?;
    admission::check_name(&guests, config)?;
    let (claims, disks) = admission::claim_disks(&guests, config)?;
    let domain = create_domain(&hypervisor, config)?;
    let paths = vec![run_path(name, "record")];
    let mut scaffold = Scaffold { hypervisor: hypervisor.clone(), domain: Some(domain), paths };
    let record = Record {
        domain,
        device_model_pid: std::process::id(),
        disks: claims,
        report: Report { name: name.clone(), ..Report::default() },
        history,
        ..Record::default()
    };
    let mut owner = RecordFile::create(record.clone(), &creating)?;
    let control = scaffold.listen(&run_path(name, "control"))?;
    let serial_socket = scaffold.listen(&run_path(name, "console"))?;
    drop(creating);

    let log = crate::log::before_start(config, &mut owner.record, &disks)?;
    let serial = Relay::new(Overflow::DropOldest);
    scaffold.will_create(&logs::console_path(name));
    let serial_log = Some(LogFile::open(&logs::console_path(name))?);
    let channels = config.channels.iter().map(|channel| open_channel(&mut scaffold, channel));
    let (channels, sockets): (_, Vec<_>) = channels.collect::<Result<(Vec<_>, _)>>()?;
    let vifs = config.vifs.iter().enumerate();
    let networks = vifs.map(|(index, vif)| tap::connect(vif, name, domain, index));
    let networks = networks.collect::<Result<_>>()?;
    hypervisor.populate(domain).context("cannot give the guest its memory")?;
    let spec = Spec {
        kernel,
        ramdisk,
        cmdline: config.cmdline.clone(),
        memory_bytes: config.memory << 20,
        vcpus: config.vcpus,
        disks: add_disks(&hypervisor, domain, config, &disks)?,
        serial: Box::new(Output { relay: serial.clone(), log: serial_log }),
        channels,
        networks,
        watchdog: config.watchdog,
        paused,
    };
    let logging = Logging::start(&hypervisor, domain, config, &disks, log)?;
    let real = RealDomain::new(hypervisor.clone(), domain, config.vcpus)?;
    let mut options = DiskOptions::default();
    options.logged = logging.disks();
    options.no_discard = (0..disks.len()).filter(|&it| config.disks[it].no_discard).collect();
    let machine = Machine::start_with(Arc::new(real), spec, options);
    let machine = Arc::new(machine.map_err(|error| anyhow!("guest \"{name}\": {error}"))?);
    let started = Instant::now();
    (owner.record.config, owner.record.started) = (Some(config.clone()), Some(SystemTime::now()));
    // This is needed only to restart the guest if this process is killed.
    let _ = owner.save();
    scaffold.keep();

    if let Some(client) = console {
        serial.attach(client, machine.serial_input());
    }
    accept(serial_socket, &serial, &machine, |machine| Some(machine.serial_input()));
    let mut relays = vec![serial];
    for (index, socket) in sockets.into_iter().enumerate() {
        let Some((listener, relay)) = socket else { continue };
        accept(listener, &relay, &machine, move |machine| machine.channel_input(index));
        relays.push(relay);
    }
    let log = EventLog::open(name);
    log.note(&format!("started as domain {domain}, with device model {}", record.device_model_pid));
    owner.record.warnings.iter().for_each(|it| log.note(&format!("warning: {it}")));
    let disks = Mutex::new(Some(disks));
    let model = DeviceModel { hypervisor, machine, record, disks, logging, relays, log, started };
    Ok(Built { model, owner, control })
}

fn create_domain(hypervisor: &Hypervisor, config: &Config) -> Result<u32> {
    let mut create = Create {
        vcpus: config.vcpus,
        flags: if config.wild_write == WildWrite::Log { CREATE_LOG_WILD_WRITES } else { 0 },
        memory_frames: config.memory * FRAMES_PER_MB,
        journal_limit: config.journal_memory * FRAMES_PER_MB,
        wall_clock_ns: SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_nanos() as u64),
        ..Create::default()
    };
    create.name[..config.name.len()].copy_from_slice(config.name.as_bytes());
    let mut result = hypervisor.create(create);
    for _ in 0..MOST_RETRIES {
        let is_short = result.as_ref().is_err_and(|error| error.is(guest_abi::Error::NoMemory));
        if !is_short || room::wait(hypervisor, config, || true)? != Room::Free {
            break;
        }
        result = hypervisor.create(create);
    }
    result.or_else(|error| {
        admission::check_room(hypervisor, config, error.is(guest_abi::Error::NoMemory))?;
        Err(error).with_context(|| format!("cannot create guest \"{}\"", config.name))
    })
}

fn add_disks(
    hypervisor: &Hypervisor,
    domain: u32,
    config: &Config,
    files: &[File],
) -> Result<Vec<machine::Disk>> {
    let disks = config.disks.iter().zip(files).enumerate().map(|(index, (disk, file))| {
        let add = || -> Result<_> {
            let flags = if disk.read_only { DISK_READ_ONLY } else { 0 };
            // The guest cannot write a last sector that is not whole, so no journal may.
            let bytes = disk::size_of(file)? / 512 * 512;
            let number = disk_number(index);
            hypervisor.add_disk(abi::Disk { domain, disk: number, flags, reserved: 0, bytes })?;
            let id = disk.vdev.clone().unwrap_or_default();
            Ok(machine::Disk { file: file.try_clone()?, read_only: disk.read_only, id })
        };
        add().with_context(|| format!("{}: cannot add disk {}", disk.place, disk.target.display()))
    });
    disks.collect()
}

type Socket = (UnixListener, Arc<Relay>);

fn open_channel(
    scaffold: &mut Scaffold,
    channel: &Channel,
) -> Result<(machine::Channel, Option<Socket>)> {
    let path = &channel.path;
    if channel.connection == Connection::Socket {
        let listener = scaffold.listen(path).context(channel.place.clone())?;
        let relay = Relay::new(Overflow::GuestWaits);
        let output = Box::new(Output { relay: relay.clone(), log: None });
        return Ok((machine::Channel { output }, Some((listener, relay))));
    }
    scaffold.will_create(path);
    // A FIFO that is also open for reading needs no reader to be there yet.
    let is_fifo = path.metadata().is_ok_and(|file| file.file_type().is_fifo());
    let mut options = File::options();
    options.append(true).create(true).read(is_fifo).custom_flags(nix::libc::O_NOCTTY);
    let file = options.open(path);
    let file =
        file.with_context(|| format!("{}: cannot open {}", channel.place, path.display()))?;
    Ok((machine::Channel { output: Box::new(file) }, None))
}

/// Hands each client of `listener` to `relay`, on a thread of its own.
fn accept(
    listener: UnixListener,
    relay: &Arc<Relay>,
    machine: &Arc<Machine>,
    input: impl Fn(&Machine) -> Option<Box<dyn Write + Send>> + Send + 'static,
) {
    let (relay, machine) = (Arc::clone(relay), Arc::clone(machine));
    thread::spawn(move || {
        for client in listener.incoming().flatten() {
            relay.attach(client, input(&machine).unwrap_or_else(|| Box::new(io::sink())));
        }
    });
}

/// Where a console's output goes.
struct Output {
    relay: Arc<Relay>,
    log: Option<LogFile>,
}

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if let Some(log) = &mut self.log {
            log.append(bytes);
        }
        self.relay.push(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
