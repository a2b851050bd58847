//! A device model's process: its start, its limits, and its end, by force if need be.

use std::fs::{self, File};
use std::os::fd::OwnedFd;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, ExitStatus, Stdio};
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use holdfast_config::{Config, Connection};
use holdfast_device_model::protocol::{Boot, Job, Limits, Question, Summary};
use holdfast_device_model::{Channel, Confined, Descriptors};
use holdfast_machine::MOST_DISK_HELPERS;
use holdfast_storage::size_of;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::retry_on_intr;
use rustix::process::{self, Pid, PidfdFlags, Resource, Rlimit, Signal, WaitId, WaitIdOptions};

use super::link::{Link, Notice};

/// A device model's user and group id is this plus its domain's id, which is never used twice.
/// Debian and systemd give out no id from here up to [`LAST_USER`].
const FIRST_USER: u32 = 0x7000_0000;
const LAST_USER: u32 = 0x7ffd_ffff;

/// One that is starting or ending is asked this often whether it is there.
const QUESTION_PERIOD: Duration = Duration::from_secs(5);
/// It is killed if it gives no answer for so long,
const LONGEST_SILENCE: Duration = Duration::from_secs(30);
/// or if it answers, and takes so long all the same. Its death loses nothing.
const LONGEST_WORK: Duration = Duration::from_secs(300);

/// `holdfast device-model`: the process itself.
pub fn run() -> Result<()> {
    Confined::enter()?.work()
}

/// The limits for a guest of this config, whose disks are open. Domain 0, with no disks, stands for
/// a guest that is only being checked.
pub fn limits(config: &Config, domain: u32, disks: &[File]) -> Result<Limits> {
    ensure!(
        domain <= LAST_USER - FIRST_USER,
        "there is no user id left for a device model; reboot"
    );
    let logged = config.disks.iter().filter(|disk| disk.durability.is_some()).count() as u64;
    // Threads' stacks, each disk's requests, and commits and writes that wait for the log.
    let megabytes = 1024 + 64 * config.disks.len() as u64 + logged * (1024 + config.journal_memory);
    let (mut largest_disk_bytes, mut largest_image_bytes) = (0, 0);
    for (_, file) in config.disks.iter().zip(disks).filter(|(disk, _)| !disk.read_only) {
        largest_disk_bytes = largest_disk_bytes.max(size_of(file)?);
        // This is 0 for a block device, to which the limit on files does not apply.
        largest_image_bytes = largest_image_bytes.max(file.metadata()?.len());
    }
    // Such a file is meant to grow.
    let has_file_channel = config.channels.iter().any(|it| it.connection != Connection::Socket);
    Ok(Limits {
        supervisor: std::process::id(),
        user: FIRST_USER + domain,
        // Without its disks' helpers, the largest guest has about 100.
        threads: (256 + MOST_DISK_HELPERS * config.disks.len()) as u64,
        address_space_bytes: megabytes << 20,
        file_bytes: (!has_file_channel).then_some(largest_image_bytes),
        largest_disk_bytes,
    })
}

/// What a guest of this config boots from. `images` are its kernel and ramdisk.
pub fn boot(config: &Config, images: (File, Option<File>), files: &mut Descriptors) -> Boot {
    Boot {
        kernel: files.add(images.0),
        ramdisk: images.1.map(|file| files.add(file)),
        cmdline: config.cmdline.clone(),
        memory_bytes: config.memory << 20,
    }
}

/// How a device model has ended. None of its threads is left, so none of its writes is in flight.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum End {
    Finished(Summary),
    /// By a `SIGKILL` that did not come from its supervisor.
    Killed,
    /// In words that follow "its device model".
    Failed(String),
}

/// What is known of it so far.
#[derive(Default)]
pub struct News {
    started: Option<Result<(), String>>,
    /// Whoever replays the journal clears this.
    pub has_journal_held: bool,
    pub has_guest_stopped: bool,
    pub has_hung_up: bool,
    summary: Option<Summary>,
    /// Why the supervisor has killed it.
    fault: Option<String>,
    end: Option<End>,
}

/// A child process.
pub struct DeviceModel {
    pub link: Link,
    pid: Pid,
    news: Mutex<News>,
    changed: Condvar,
}

impl DeviceModel {
    /// Starts one, which waits for [`Self::start`]. Linux kills it when the calling thread ends.
    ///
    /// `hear` gets the notices that are not kept as [`News`]. It must not wait for an answer.
    pub fn spawn(hear: impl Fn(Notice) + Send + 'static) -> Result<Arc<Self>> {
        let (ours, theirs) = Channel::pair()?;
        // Whatever an upgrade has done to the path, this is the very same program.
        let mut command = Command::new("/proc/self/exe");
        command.arg0("holdfast").arg("device-model").stdin(OwnedFd::from(theirs));
        // With more arenas, glibc's allocator would open files in /proc and /sys.
        command.env_clear().env("MALLOC_ARENA_MAX", "1");
        let child = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn();
        let pid = Pid::from_child(&child.context("cannot start the device model")?);

        let (news, changed) = Default::default();
        let device_model = Arc::new(Self { link: Link::new(ours), pid, news, changed });
        let listener = Arc::clone(&device_model);
        thread::Builder::new().name("listener".into()).spawn(move || listener.follow(hear))?;
        Ok(device_model)
    }

    pub fn pid(&self) -> u32 {
        self.pid.as_raw_pid().cast_unsigned()
    }

    fn lock(&self) -> MutexGuard<'_, News> {
        self.news.lock().expect("a panic aborts")
    }

    pub fn update(&self, change: impl FnOnce(&mut News)) {
        change(&mut self.lock());
        self.changed.notify_all();
    }

    /// Waits at most for `time` until `is_ready`.
    pub fn news_within(
        &self,
        time: Duration,
        is_ready: impl Fn(&News) -> bool,
    ) -> Option<MutexGuard<'_, News>> {
        let waited = self.changed.wait_timeout_while(self.lock(), time, |news| !is_ready(news));
        Some(waited.expect("a panic aborts").0).filter(|news| is_ready(news))
    }

    fn follow(&self, hear: impl Fn(Notice)) {
        let listened = self.link.listen(|notice| match notice {
            Notice::Started(outcome) => self.update(|news| news.started = Some(outcome)),
            Notice::JournalHeld => self.update(|news| news.has_journal_held = true),
            Notice::Finished(summary) => self.update(|news| news.summary = Some(summary)),
            Notice::Stopped { .. } => {
                hear(notice);
                self.update(|news| news.has_guest_stopped = true);
            }
            _ => hear(notice),
        });
        if let Err(junk) = listened {
            self.kill(&format!("sent junk ({junk}), and was killed"));
        }
        self.update(|news| news.has_hung_up = true);

        let wait = |options| retry_on_intr(|| process::waitid(WaitId::Pid(self.pid), options));
        let status = wait(WaitIdOptions::EXITED | WaitIdOptions::NOWAIT).ok().flatten();
        let signal = status.and_then(|status| status.terminating_signal());
        self.update(|news| {
            let end = match (news.fault.take(), signal, news.summary.take()) {
                (Some(fault), ..) => End::Failed(fault),
                (_, Some(libc::SIGKILL), _) => End::Killed,
                (_, Some(signal), _) => End::Failed(describe(signal)),
                (_, None, Some(summary)) => End::Finished(summary),
                (_, None, None) => End::Failed("exited before its time".into()),
            };
            // Its supervisor follows a killed one, and whoever watches its id sees both go at once.
            if end != End::Killed {
                _ = wait(WaitIdOptions::EXITED);
            }
            news.end = Some(end);
        });
    }

    /// `fault` is as in [`End::Failed`].
    pub fn kill(&self, fault: &str) {
        let mut news = self.lock();
        // Until it has an end it is not reaped, so the id is still its own.
        if news.end.is_none() {
            news.fault.get_or_insert_with(|| fault.into());
            _ = process::kill_process(self.pid, Signal::KILL);
        }
    }

    /// Sets how far it may write into a file.
    pub fn limit_files(&self, bytes: Option<u64>) -> Result<()> {
        let (news, limit) = (self.lock(), Rlimit { current: bytes, maximum: bytes });
        if news.end.is_none() {
            process::prlimit(Some(self.pid), Resource::Fsize, limit)?;
        }
        Ok(())
    }

    /// Waits until `is_ready`, or until it has ended. Kills one that is silent or too slow.
    fn hurry(&self, task: &str, is_ready: impl Fn(&News) -> bool) -> MutexGuard<'_, News> {
        let (began, mut answered) = (Instant::now(), Instant::now());
        loop {
            let is_over = |news: &News| is_ready(news) || news.end.is_some();
            if let Some(news) = self.news_within(QUESTION_PERIOD, is_over) {
                return news;
            }
            if self
                .link
                .ask(Question::AreYouThere, &Descriptors::default(), QUESTION_PERIOD)
                .is_ok()
            {
                answered = Instant::now();
            }
            if answered.elapsed() >= LONGEST_SILENCE {
                let seconds = LONGEST_SILENCE.as_secs();
                self.kill(&format!("gave no answer for {seconds} s, and was killed"));
            } else if began.elapsed() >= LONGEST_WORK {
                let seconds = LONGEST_WORK.as_secs();
                self.kill(&format!("took over {seconds} s to {task}, and was killed"));
            }
        }
    }

    /// Gives it its job, and waits until that has begun. After a failure it has ended.
    pub fn start(&self, job: &Job, files: Descriptors) -> Result<()> {
        if let Err(error) = self.link.channel().send_down_long(job, files) {
            self.kill(&format!("could not be given its job ({error})"));
        }
        let started = self.hurry("start", |news| news.started.is_some()).started.clone();
        if started == Some(Ok(())) {
            return Ok(());
        }
        self.kill("failed to start");
        Err(match (started, self.await_end()) {
            (Some(Err(cause)), _) => anyhow!(cause),
            (_, End::Failed(fault)) => anyhow!("its device model {fault}"),
            _ => anyhow!("its device model was killed"),
        })
    }

    /// For one that has no more to do. Any number of threads may wait.
    pub fn await_end(&self) -> End {
        self.hurry("end", |_| false).end.clone().expect("nothing else ends the wait")
    }
}

fn describe(signal: i32) -> String {
    match signal {
        libc::SIGSYS => "tried what its sandbox forbids, and was killed (SIGSYS)".into(),
        libc::SIGXFSZ => "tried to write past the end of a file, and was killed (SIGXFSZ)".into(),
        _ => format!("died of {}", ExitStatus::from_raw(signal)),
    }
}

/// Waits until the device model of a supervisor that has died is gone too. Linux has sent it
/// `SIGKILL`, but a write that is in the kernel outlives the signal.
pub fn await_orphan(pid: u32, domain: u32) -> Result<()> {
    let Some(id) = Pid::from_raw(pid.cast_signed()) else { return Ok(()) };
    let handle = match process::pidfd_open(id, PidfdFlags::empty()) {
        // Nothing has the id, or only a thread of some other process.
        Err(rustix::io::Errno::SRCH | rustix::io::Errno::INVAL | rustix::io::Errno::NOENT) => {
            return Ok(());
        }
        handle => handle?,
    };
    // Only this guest's device model has that user id. It writes nothing before it has.
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default();
    let user = format!("Uid:\t{}\t", FIRST_USER.wrapping_add(domain));
    if status.lines().any(|line| line.starts_with(&user)) {
        _ = process::pidfd_send_signal(&handle, Signal::KILL);
        retry_on_intr(|| poll(&mut [PollFd::new(&handle, PollFlags::IN)], None))?;
    }
    Ok(())
}
