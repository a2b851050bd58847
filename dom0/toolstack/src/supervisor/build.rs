//! Builds a guest from its config, or fails and leaves nothing behind.

use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::SystemTime;

use anyhow::{Context, Result};
use guest_abi::control::STOP_DESTROYED;
use holdfast_config::Config;
use holdfast_device_model::protocol::Job;
use holdfast_driver::Hypervisor;

use super::consoles::Consoles;
use super::equipment::Equipment;
use super::running::Running;
use super::scaffold::Scaffold;
use crate::event_log::EventLog;
use crate::guest::Guest;
use crate::record::{Owner, Record, RecordFile, Report};
use crate::restart::History;
use crate::run_directory::{CreationLock, run_path};
use crate::{admission, device_model, durability, journals, room};

/// What to build.
pub struct Order {
    pub config: Config,
    /// The serial console's first client.
    pub console: Option<UnixStream>,
    pub paused: bool,
    pub history: History,
    pub creating: CreationLock,
}

/// Builds and starts a guest. Its device model is a child of the calling thread.
pub fn build(hypervisor: &Arc<Hypervisor>, order: Order) -> Result<(Arc<Running>, Owner)> {
    let Order { config, console, paused, history, creating } = order;
    let (name, images) = (&config.name, admission::open_images(&config)?);
    let guests = Guest::all(hypervisor)?;
    admission::check_name(&guests, &config)?;
    let (claims, disks) = admission::claim_disks(&guests, &config)?;
    durability::check_hypervisor(hypervisor, &config)?;

    let domain = room::create_domain(hypervisor, &config)?;
    let mut scaffold = Scaffold::new(hypervisor.clone(), domain, name);
    let record = Record {
        domain,
        supervisor_pid: Some(std::process::id()),
        disks: claims,
        report: Report { name: name.clone(), ..Report::default() },
        history,
        ..Record::default()
    };
    let mut owner = RecordFile::create(record, &creating)?;
    let control = scaffold.listen(&run_path(name, "control"))?;
    let serial_socket = scaffold.listen(&run_path(name, "console"))?;
    drop(creating);

    let mut log = durability::before_start(&config, &mut owner.record, &disks)?;
    let mut equipment = Equipment::new(hypervisor, domain, &config);
    let (consoles, ports) =
        Consoles::open(&config, serial_socket, &mut scaffold, &mut equipment.files)?;
    let guest =
        equipment.gather(&disks, log.as_mut(), ports, paused, &mut owner.record.warnings)?;
    hypervisor.populate(domain).context("cannot give the guest its memory")?;
    let (limits, mut files) = (device_model::limits(&config, domain, &disks)?, equipment.files);
    let job =
        Job { limits, boot: device_model::boot(&config, images, &mut files), guest: Some(guest) };

    owner.record.config = Some(config.clone());
    let running = Running::new(hypervisor, &owner.record, disks, log, consoles, limits)?;
    // Whoever takes over must know of the process before that can write to a disk.
    owner.record.device_model_pid = running.device_model.pid();
    owner.save().context("cannot save its record")?;
    if let Err(error) = running.device_model.start(&job, files) {
        // Whatever the device model says, only the hypervisor knows whether the guest has run.
        hypervisor.stop(domain, STOP_DESTROYED)?;
        if journals::info(hypervisor, domain)?.journals == 0 {
            return Err(error.context(format!("guest \"{name}\"")));
        }
    }
    owner.record.started = Some(SystemTime::now());
    // This is needed only to restart the guest if this process is killed.
    let _ = owner.save();
    scaffold.keep();

    let (log, pid) = (EventLog::open(name), owner.record.device_model_pid);
    log.note(&format!("started as domain {domain}, with device model {pid}"));
    owner.record.warnings.iter().for_each(|warning| log.note(&format!("warning: {warning}")));
    running.open_to_operator(control, console);
    Ok((running, owner))
}
