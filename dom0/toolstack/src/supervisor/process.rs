//! The life of a supervisor's process: which work it does in which of its guest's states.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use anyhow::{Context, Result};
use holdfast_config::Config;
use holdfast_device_model::signals;
use holdfast_driver::Hypervisor;
use rustix::fs::Mode;

use super::build::{self, Order};
use super::running::Running;
use crate::event_log::EventLog;
use crate::guest::open_hypervisor;
use crate::launch::{self, Start};
use crate::life::{self, Event, State};
use crate::record::Owner;
use crate::recovery::{Journals, Recovery};
use crate::restart::History;
use crate::run_directory::CreationLock;
use crate::wish::Wish;
use crate::{control, room};

/// `holdfast supervisor`. Standard input is a socket on which `holdfast create` sends the config.
/// With `start.console`, standard output is the first client of the guest's console.
pub fn start(start: Start) -> Result<()> {
    let (input, output) = prepare_process()?;
    let creator = UnixStream::from(input);
    let config = control::receive(&creator).context("only `holdfast create` runs this")?;
    let tell_failure =
        |error: &anyhow::Error| _ = control::send_outcome(&creator, Err::<(), _>(error));
    let hypervisor = Arc::new(open_hypervisor().inspect_err(tell_failure)?);
    let creating = CreationLock::take().inspect_err(tell_failure)?;

    let (console, history) = (start.console.then(|| output.into()), History::default());
    let order = Order { config, console, paused: start.paused, history, creating };
    let supervisor = Supervisor { order: Some(order), ..Supervisor::new(&hypervisor) };
    Supervisor { creator: Some(creator), ..supervisor }.run(State::Building)
}

/// `holdfast supervisor --restart`. Standard input is the record of a recovered guest, with its lock.
pub fn restart() -> Result<()> {
    let owner = Owner::inherit(prepare_process()?.0.into())?;
    let log = EventLog::open(&owner.record.report.name);
    let hypervisor = open_hypervisor().inspect_err(|error| note_no_restart(&log, error));
    let hypervisor = Arc::new(hypervisor?);
    let recovery = Some(Recovery::new(&hypervisor, owner, Journals::Replay));
    Supervisor { recovery, ..Supervisor::new(&hypervisor) }
        .run(State::HandedOn.after(Event::TakenOver))
}

fn note_no_restart(log: &EventLog, error: &anyhow::Error) {
    log.note(&format!("cannot restart: {error:#}"));
}

/// Returns what were its standard input and output.
fn prepare_process() -> Result<(OwnedFd, OwnedFd)> {
    std::panic::set_hook(Box::new(|_| std::process::abort()));
    // These destroy the guest in good order.
    signals::block();
    // Every file and socket of a guest is root's alone.
    rustix::process::umask(Mode::RWXG | Mode::RWXO);

    let input = io::stdin().as_fd().try_clone_to_owned()?;
    let output = io::stdout().as_fd().try_clone_to_owned()?;
    let null = File::options().read(true).write(true).open("/dev/null")?;
    rustix::stdio::dup2_stdin(&null)?;
    rustix::stdio::dup2_stdout(&null)?;
    Ok((input, output))
}

/// What each state leaves for the next.
struct Supervisor<'a> {
    hypervisor: &'a Arc<Hypervisor>,
    /// `holdfast create`, until it has been told how the build went.
    creator: Option<UnixStream>,
    /// For `Building`.
    order: Option<Order>,
    /// From `Running` on.
    running: Option<Arc<Running>>,
    /// Until `Building` is over this is the last life, if any, so whoever waits for that to end
    /// waits until the restart has begun.
    recovery: Option<Recovery<'a>>,
}

impl<'a> Supervisor<'a> {
    fn new(hypervisor: &'a Arc<Hypervisor>) -> Self {
        Self { hypervisor, creator: None, order: None, running: None, recovery: None }
    }

    fn run(mut self, state: State) -> Result<()> {
        let rest = life::advance(state, |state| self.work(state));
        self.running.inspect(|running| running.hang_up_consoles());
        let (State::HandedOn, Some(Recovery { owner, .. })) = (rest?, self.recovery) else {
            return Ok(());
        };
        let log = EventLog::open(&owner.record.report.name);
        let error = launch::restart_in_place(owner).into();
        note_no_restart(&log, &error);
        Err(error)
    }

    fn work(&mut self, state: State) -> Result<Event> {
        let outcome = match (state, &self.running, &mut self.recovery) {
            (State::Restarting, _, Some(last_life)) => {
                order_again(self.hypervisor, last_life).map(|order| {
                    self.order = order;
                    if self.order.is_some() { Event::Done } else { Event::StayOff }
                })
            }
            (State::Building, ..) => self.build(),
            (State::Running, Some(running), _) => return Ok(running.serve()),
            (State::Draining, Some(running), Some(recovery)) => return Ok(running.drain(recovery)),
            (_, _, Some(recovery)) => return recovery.work(state),
            _ => unreachable!("a guest in {state:?} has an owner"),
        };
        if let (Err(error), Some(last_life)) = (&outcome, &self.recovery) {
            note_no_restart(&EventLog::open(&last_life.owner.record.report.name), error);
        }
        outcome
    }

    fn build(&mut self) -> Result<Event> {
        let built = build::build(self.hypervisor, self.order.take().context("there is no order")?);
        let tell = |creator| control::send_outcome(&creator, built.as_ref().map(drop));
        let has_creator_left = self.creator.take().is_some_and(|creator| tell(creator).is_err());
        let (running, owner) = built?;
        if has_creator_left {
            running.destroy("`holdfast create` was interrupted");
        }
        self.recovery = Some(Recovery::new(self.hypervisor, owner, Journals::Replay));
        self.running = Some(running);
        Ok(Event::Done)
    }
}

/// Forgets the last life, and returns the order for the next unless the operator has ruled it out.
fn order_again(hypervisor: &Hypervisor, last_life: &Recovery<'_>) -> Result<Option<Order>> {
    let record = &last_life.owner.record;
    let config: Config = record.config.clone().context("its record has no config")?;
    let is_wanted = || Wish::of(record.domain) != Some(Wish::StayOff);
    // If this fails the guest stays off, so the last life is concluded all the same.
    let room = room::wait(hypervisor, &config, is_wanted);
    let creating = CreationLock::take()?;
    let Some(history) = last_life.conclude(&creating)? else { return Ok(None) };
    last_life.forget(&creating)?;
    let log = EventLog::open(&config.name);
    if let Err(error) = room {
        note_no_restart(&log, &error);
        return Ok(None);
    }
    log.note("restarting");
    Ok(Some(Order { config, console: None, paused: false, history, creating }))
}
