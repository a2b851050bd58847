//! The supervisor's work while its guest runs, and while the guest's device model ends.

use std::fs::File;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, Once, OnceLock, Weak};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use guest_abi::control::{CREATE_LOG_WILD_WRITES, STATE_RUNNING, STOP_DESTROYED, WILD_WRITES_KEPT};
use guest_abi::journal::STATUS_HAS_LOG;
use holdfast_device_model::protocol::{Limits, Order, Question, Reply};
use holdfast_device_model::{Descriptors, signals};
use holdfast_driver::Hypervisor;
use holdfast_log::Remote;
use serde_json::{Value, json};

use super::consoles::Consoles;
use crate::control::{self, Failure, Request};
use crate::device_model::{DeviceModel, End, Notice};
use crate::event_log::EventLog;
use crate::life::Event;
use crate::record::Record;
use crate::recovery::{self, Recovery};
use crate::wish::Wish;
use crate::{durability, journals};

/// How often the hypervisor is asked whether the guest has ended, in case nobody says so.
const LOOK_PERIOD: Duration = Duration::from_secs(5);
/// How long the device model may take to answer the operator.
const PATIENCE: Duration = Duration::from_secs(30);
/// The same for its counters, which a monitor asks of all guests in turn.
const TRAFFIC_PATIENCE: Duration = Duration::from_secs(5);
/// The same for taking a journal home. `holdfast recover` has other guests to see to.
const SETTLING_PATIENCE: Duration = Duration::from_secs(300);
/// The log's server is shared, so one guest gets connections to it no faster than this.
const CONNECTION_PAUSE: Duration = Duration::from_millis(10);

/// A running guest, and all that serves it.
pub struct Running {
    hypervisor: Arc<Hypervisor>,
    pub device_model: Arc<DeviceModel>,
    record: Record,
    limits: Limits,
    /// Held during a replay. `None` once the guest has ended.
    disks: Mutex<Option<Vec<File>>>,
    /// Keeps the log's server running between mounts.
    _log_connection: Mutex<Option<Remote>>,
    consoles: Consoles,
    /// It is opened when it is first needed, so that a failed start leaves no file.
    log: OnceLock<EventLog>,
    wild_writes_logged: AtomicU64,
    started: OnceLock<Instant>,
    deadline: Once,
}

impl Running {
    /// Starts a device model, which waits for its job.
    pub fn new(
        hypervisor: &Arc<Hypervisor>,
        record: &Record,
        disks: Vec<File>,
        log_connection: Option<Remote>,
        consoles: Consoles,
        limits: Limits,
    ) -> Result<Arc<Self>> {
        let hearer = Arc::new(OnceLock::<Weak<Self>>::new());
        let for_notices = Arc::clone(&hearer);
        let device_model = DeviceModel::spawn(move |notice| {
            for_notices.wait().upgrade().inspect(|running| running.hear(notice));
        })?;
        let running = Arc::new(Self {
            hypervisor: Arc::clone(hypervisor),
            device_model,
            record: record.clone(),
            limits,
            disks: Mutex::new(Some(disks)),
            _log_connection: Mutex::new(log_connection),
            consoles,
            log: OnceLock::new(),
            wild_writes_logged: AtomicU64::new(0),
            started: OnceLock::new(),
            deadline: Once::new(),
        });
        _ = hearer.set(Arc::downgrade(&running));
        Ok(running)
    }

    fn log(&self) -> &EventLog {
        self.log.get_or_init(|| EventLog::open(&self.record.report.name))
    }

    /// Takes requests, signals and console clients from now on. `console` is the first of those.
    pub fn open_to_operator(self: &Arc<Self>, control: UnixListener, console: Option<UnixStream>) {
        self.started.get_or_init(Instant::now);
        self.consoles.accept(console);
        let [for_panic, for_signals, for_control] = [(); 3].map(|()| Arc::clone(self));
        std::panic::set_hook(Box::new(move |panic| {
            for_panic.log().note(&format!("the supervisor {panic}"));
            std::process::abort();
        }));
        thread::spawn(move || for_signals.destroy(signals::wait().name()));
        thread::spawn(move || control::serve(&control, |request| for_control.handle(request)));
    }

    /// The work of `State::Running`. Returns once the guest has ended, or its device model has.
    pub fn serve(&self) -> Event {
        loop {
            let news = self.device_model.news_within(LOOK_PERIOD, |news| {
                news.has_journal_held || news.has_guest_stopped || news.has_hung_up
            });
            match news {
                Some(news) if news.has_guest_stopped || news.has_hung_up => break,
                Some(mut news) => {
                    news.has_journal_held = false;
                    drop(news);
                    // A failure is logged. The daemon, the operator or the guest's end tries again.
                    _ = self.replay_handed_over();
                }
                None => {}
            }
            let info = journals::info(&self.hypervisor, self.record.domain);
            if !info.is_ok_and(|info| info.state == STATE_RUNNING) {
                break;
            }
        }
        Event::Done
    }

    /// The work of `State::Draining`: waits until the device model is gone, since a write of the
    /// dead guest that landed after the replay would undo it.
    pub fn drain(&self, recovery: &mut Recovery<'_>) -> Event {
        let (stopped, report) = (Instant::now(), &mut recovery.owner.record.report);
        let end = self.device_model.await_end();
        self.log_wild_writes();
        self.consoles.note_end();
        recovery.disks = self.disks.lock().expect("a panic aborts").take().unwrap_or_default();
        match end {
            End::Finished(summary) => {
                report.disk_write_bytes = Some(summary.traffic.disk_write_bytes);
                report.disk_writes = Some(summary.traffic.disk_writes);
                report.disk_flushes = Some(summary.traffic.disk_flushes);
                report.log_write_bytes = Some(summary.traffic.log_write_bytes);
                report.exit_code = summary.exit_code;
                report.run_seconds = self.started.get().map(|it| (stopped - *it).as_secs_f64());
                recovery.home = summary.home;
            }
            End::Failed(fault) => {
                self.log().note(&format!("its device model {fault}"));
                report.device_model_failure = Some(fault);
            }
            // Whoever sends that signal wants no more done, so the supervisor ends as well.
            End::Killed => {
                self.log().note("its device model was killed");
                return Event::Killed;
            }
        }
        report.recovery_seconds += stopped.elapsed().as_secs_f64();
        Event::Done
    }

    pub fn hang_up_consoles(&self) {
        self.consoles.hang_up();
    }

    /// Crashes the guest for good. This needs nothing of the device model.
    pub fn destroy(&self, cause: &str) {
        let domain = self.record.domain;
        self.log().note(&format!("destroying the guest: {cause}"));
        Wish::StayOff.make(domain);
        // Recovery stops it again, and reports a failure.
        _ = self.hypervisor.stop(domain, STOP_DESTROYED);
        _ = self.device_model.link.order(&Order::Destroy, &Descriptors::default());
        self.device_model.update(|news| news.has_guest_stopped = true);
        // The main thread may be waiting for an answer that is never to come.
        self.deadline.call_once(|| {
            let device_model = Arc::clone(&self.device_model);
            thread::spawn(move || device_model.await_end());
        });
    }

    fn hear(&self, notice: Notice) {
        match notice {
            Notice::Warning(warning) => self.log().note(&warning),
            Notice::WildWrite => self.log_wild_writes(),
            Notice::Signalled(signal) => self.destroy(signal.name()),
            Notice::Stopped { rip: Some(rip) } => {
                self.log().note(&format!("stopped at rip {rip:#x}"))
            }
            Notice::WantsLog => {
                let mut files = Descriptors::default();
                let connection = durability::connect_device_model(&self.hypervisor, &self.record);
                let slot = connection.map(|it| files.add(it)).map_err(|it| format!("{it:#}"));
                if let Err(Failure::Silent) =
                    self.device_model.link.order(&Order::Log(slot), &files)
                {
                    self.device_model.kill("takes no more orders, and was killed");
                }
                thread::sleep(CONNECTION_PAUSE);
            }
            _ => {}
        }
    }

    fn ask(&self, question: Question, patience: Duration) -> Result<Reply, Failure> {
        self.device_model.link.ask(question, &Descriptors::default(), patience)
    }

    fn handle(&self, request: Request) -> Result<Value> {
        match request {
            Request::Destroy => self.destroy("the operator asked"),
            Request::Recover => {
                // One that has just been killed must not pass for a guest in good health.
                self.ask(Question::AreYouThere, PATIENCE)?;
                self.replay_handed_over()?;
            }
            Request::PowerButton => {
                self.log().note("pressing the power button");
                self.ask(Question::PressPowerButton, PATIENCE)?;
            }
            Request::Pause => _ = self.ask(Question::SetPaused(true), PATIENCE)?,
            Request::Unpause => _ = self.ask(Question::SetPaused(false), PATIENCE)?,
            Request::Trace(path) => self.trace(path.as_deref())?,
            Request::Traffic => match self.ask(Question::Traffic, TRAFFIC_PATIENCE)? {
                Reply::Traffic(traffic) => return Ok(json!(traffic)),
                _ => bail!("its device model gave a wrong answer"),
            },
        }
        Ok(Value::Null)
    }

    fn trace(&self, path: Option<&Path>) -> Result<()> {
        // A FIFO or a device could hold the guest's disks up.
        let create = |path: &Path| {
            File::create_new(path).with_context(|| format!("cannot make {}", path.display()))
        };
        let mut files = Descriptors::default();
        let slot = path.map(create).transpose()?.map(|file| files.add(file));
        if slot.is_some() {
            self.device_model.limit_files(None)?;
        }
        let answer = self.device_model.link.ask(Question::Trace(slot), &files, PATIENCE);
        if slot.is_none() && !matches!(answer, Err(Failure::Silent)) {
            self.device_model.limit_files(self.limits.file_bytes)?;
        }
        Ok(answer.map(drop)?)
    }

    /// Replays the journals that the guest handed over while it lived.
    fn replay_handed_over(&self) -> Result<()> {
        let disks = self.disks.lock().expect("a panic aborts");
        let Some(disks) = disks.as_deref() else { return Ok(()) };
        let replay = || {
            let held = journals::handed_over(&self.hypervisor, self.record.domain)?;
            let mut home = Vec::new();
            for journal in held.iter().filter(|journal| journal.status & STATUS_HAS_LOG != 0) {
                let Some(disk) = self.record.disk_index(journal.disk) else { continue };
                let reply =
                    self.ask(Question::Settle { disk, fs: journal.fs }, SETTLING_PATIENCE)?;
                home.extend((reply == Reply::IsHome(true)).then_some(journal.fs));
            }
            // Once the guest has ended, an answer may mean only that the log's last writes are on
            // their way. The replay of the whole guest waits for those.
            if journals::info(&self.hypervisor, self.record.domain)?.state != STATE_RUNNING {
                return Ok(());
            }
            journals::replay_each(&self.hypervisor, &self.record, held, &home, disks, self.log())
        };
        replay().map_err(|error| {
            // The recovery of the whole guest follows.
            if matches!(error.downcast_ref(), Some(Failure::Gone)) {
                return error;
            }
            let failure = recovery::explain(&self.record, &error);
            self.log().note(&failure);
            anyhow!(failure)
        })
    }

    fn log_wild_writes(&self) {
        let Ok(Some(info)) = self.hypervisor.domain(self.record.domain) else { return };
        let (total, kept) = (info.counters.wild_writes, u64::from(WILD_WRITES_KEPT));
        let logged = self.wild_writes_logged.swap(total, SeqCst);
        let first = total.saturating_sub(kept).max(logged);
        if first > logged {
            self.log().note(&format!("{} wild writes came too fast to log", first - logged));
        }
        let verdict = if info.flags & CREATE_LOG_WILD_WRITES == 0 { "denied" } else { "allowed" };
        for write in (first..total).map(|number| info.wild_writes[(number % kept) as usize]) {
            self.log().note(&format!(
                "wild write {verdict}: rip {:#x}, address {:#x}, block {}, journal {}, vcpu {}",
                write.rip, write.address, write.block, write.fs, write.vcpu
            ));
        }
    }
}
