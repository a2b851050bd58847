//! The operations by which dom0 manages guests.

use super::{Call, check, copy, readout};
use crate::domain::Domain;
use crate::guest::lapic::Message;
use crate::guest::run::run_vcpu;
use crate::guest::signals::Activity;
use crate::hypervisor::{Cpu, Hypervisor};
use crate::log_ring::LOG;
use crate::vendor::StartMode;
use alloc::sync::Arc;
use core::sync::atomic::Ordering::SeqCst;
use guest_abi::control::*;
use guest_abi::vcpu::Start;
use guest_abi::{Error, PAGE_SIZE};

pub fn serve(hypervisor: &Hypervisor, cpu: &mut Cpu, call: Call) -> Result<u64, Error> {
    let dom0 = &hypervisor.dom0;
    match call.operation {
        CONTROL_RUN_VCPU => return call.update(dom0, |run| run_vcpu(hypervisor, cpu, run)),
        CONTROL_COPY => return copy::copy(hypervisor, &call.argument(dom0)?),
        CONTROL_READ_JOURNAL => return read_journal(hypervisor, call),
        CONTROL_INTERRUPT => return interrupt(hypervisor, &call.argument(dom0)?),
        CONTROL_CREATE => return create(hypervisor, &call.argument(dom0)?),
        CONTROL_HOST_INFO => return call.update(dom0, |info| host_info(hypervisor, info)),
        CONTROL_DOMAIN_INFO => return call.update(dom0, |info| domain_info(hypervisor, info)),
        CONTROL_READ_LOG => return call.update(dom0, read_log),
        CONTROL_COSTS => return call.update(dom0, |costs| read_costs(hypervisor, costs)),
        CONTROL_ATTACH => attach(hypervisor, call.argument(dom0)?),
        CONTROL_POPULATE => target(hypervisor, &call.argument(dom0)?)?.populate(),
        CONTROL_ADD_DISK => add_disk(hypervisor, &call.argument(dom0)?),
        CONTROL_WATCH_DISK => watch_disk(hypervisor, &call.argument(dom0)?),
        CONTROL_START_VCPU => start_vcpu(hypervisor, &call.argument(dom0)?),
        CONTROL_STOP => stop(hypervisor, &call.argument(dom0)?),
        CONTROL_PAUSE => pause(hypervisor, &call.argument(dom0)?),
        CONTROL_DESTROY => destroy(hypervisor, &call.argument(dom0)?),
        _ => Err(Error::Unknown),
    }
    .map(|()| 0)
}

fn target(hypervisor: &Hypervisor, target: &Target) -> Result<Arc<Domain>, Error> {
    check(target.reserved == 0)?;
    hypervisor.domains.get(target.domain)
}

/// The first attachment stands, so dom0's driver can be loaded again.
fn attach(hypervisor: &Hypervisor, attach: Attach) -> Result<(), Error> {
    check(attach.tsc_khz != 0 && (32..256).contains(&attach.kick_vector))?;
    hypervisor.attachment.call_once(|| attach);
    Ok(())
}

fn host_info(hypervisor: &Hypervisor, info: &mut HostInfo) -> Result<(), Error> {
    let (pool, window) = (hypervisor.machine.pool, hypervisor.dom0.window_range());
    *info = HostInfo {
        vendor: hypervisor.machine.vendor.abi_number(),
        cpus: hypervisor.dom0.started_cpus.load(SeqCst),
        total_frames: pool.total_frames(),
        free_frames: pool.available_frames(),
        heap_bytes: crate::hardware::heap::HEAP.used_bytes(),
        window_address: window.start,
        window_frames: (window.end - window.start) / PAGE_SIZE,
    };
    Ok(())
}

fn read_costs(hypervisor: &Hypervisor, costs: &mut Costs) -> Result<(), Error> {
    let attachment = hypervisor.attachment.get().ok_or(Error::BadState)?;
    *costs = hypervisor.meters.read(attachment.tsc_khz);
    Ok(())
}

fn read_log(log: &mut LogText) -> Result<(), Error> {
    let (position, len) = LOG.lock().read(log.position, &mut log.text);
    (log.position, log.len) = (position, len as u64);
    Ok(())
}

fn create(hypervisor: &Hypervisor, create: &Create) -> Result<u64, Error> {
    let attachment = hypervisor.attachment.get().ok_or(Error::BadState)?;
    let build = |id| Domain::new(hypervisor.machine, attachment, id, create);
    let result = hypervisor.domains.add(&create.name, build);
    if result == Err(Error::NoMemory) {
        hypervisor.domains.request_checkpoints();
    }
    let id = result?;
    log::debug!("domain {} has {} frames", id.0, create.memory_frames);
    Ok(id.0.into())
}

fn add_disk(hypervisor: &Hypervisor, disk: &Disk) -> Result<(), Error> {
    hypervisor.domains.get(disk.domain)?.memory.lock().journals.add_disk(disk)
}

fn watch_disk(hypervisor: &Hypervisor, watch: &Watch) -> Result<(), Error> {
    hypervisor.domains.get(watch.domain)?.memory.lock().journals.watch_disk(watch)
}

fn read_journal(hypervisor: &Hypervisor, call: Call) -> Result<u64, Error> {
    let mut failed = 0;
    call.update(&hypervisor.dom0, |it| readout::read(hypervisor, it).map(|count| failed = count))?;
    Ok(failed)
}

fn start_vcpu(hypervisor: &Hypervisor, start: &Start) -> Result<(), Error> {
    let &Start { domain, vcpu, eip, eax, ebx, esi } = start;
    let domain = hypervisor.domains.get(domain)?;
    domain.vcpus.get(vcpu as usize).ok_or(Error::NotFound)?;
    domain.memory.lock().check_running()?;
    let mut inbox = domain.signals.inbox(vcpu as usize);
    if inbox.activity != Activity::WaitingForStart {
        return Err(Error::BadState);
    }
    inbox.activity = Activity::Starting(StartMode::Protected { eip, eax, ebx, esi });
    Ok(())
}

/// The guest chooses an MSI's address and data. Like hardware, this drops a senseless one.
fn interrupt(hypervisor: &Hypervisor, interrupt: &Interrupt) -> Result<u64, Error> {
    let domain = hypervisor.domains.get(interrupt.domain)?;
    if domain.stop_reason().is_some() {
        return Err(Error::BadState);
    }
    let message = Message::from_msi(interrupt.address, interrupt.data);
    Ok(message.map_or(0, |message| domain.signals.send(message)).into())
}

fn pause(hypervisor: &Hypervisor, pause: &Pause) -> Result<(), Error> {
    check(pause.paused <= 1)?;
    hypervisor.domains.get(pause.domain)?.set_paused(pause.paused == 1)
}

fn stop(hypervisor: &Hypervisor, stop: &Stop) -> Result<(), Error> {
    check((STOP_POWER_OFF..=STOP_DESTROYED).contains(&stop.reason))?;
    hypervisor.domains.get(stop.domain)?.stop(stop.reason)
}

fn destroy(hypervisor: &Hypervisor, which: &Target) -> Result<(), Error> {
    let info = target(hypervisor, which)?.info();
    if info.state != STATE_STOPPED {
        return Err(Error::BadState);
    }
    if info.journals != 0 {
        return Err(Error::Busy);
    }
    hypervisor.domains.remove(crate::DomainId(info.domain));
    Ok(())
}

fn domain_info(hypervisor: &Hypervisor, info: &mut DomainInfo) -> Result<(), Error> {
    let later = hypervisor.domains.iter().filter(|domain| domain.id.0 >= info.domain);
    *info = later.min_by_key(|domain| domain.id).ok_or(Error::NotFound)?.info();
    Ok(())
}
