//! Starts guests with the `holdfast` command, as an operator would, and sees each to its end.

use std::fs::{self, File};
use std::io::{ErrorKind, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::net::UnixStream;
use std::process::{Child, Command};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use holdfast_agent::link::{Decoder, Event, Message};
use holdfast_agent::plan::{Crash, Guests, guest_name};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::fs::{Advice, CWD, Mode, fadvise, mkfifoat};
use rustix::io::retry_on_intr;
use rustix::process::{Pid, PidfdFlags, pidfd_open};
use serde_json::{Value, json};

use crate::exits;
use crate::holdfast::{self, output_of};
use crate::uplink::Uplink;

/// How often the lab is told that a guest waits for orders.
const WAITING_INTERVAL: Duration = Duration::from_millis(20);

/// Runs all the guests at once. The result is the first failure, or the first status but 0.
pub fn run_all(link: &Uplink, plan: &Guests) -> Result<u8> {
    let busy = &AtomicUsize::new(plan.count);
    let statuses: Vec<Result<u8>> = thread::scope(|scope| {
        let supervise = |index| {
            let name = guest_name(index);
            let (started, progress) = (Instant::now(), Progress::default());
            let crash = plan.crash;
            let guest = Guest { link, plan, busy, index, name: &name, crash, started, progress };
            let status = guest.run().with_context(|| name.clone());
            // The others must not wait for this guest before the power is cut.
            if let (Err(error), Some(Crash::Power)) = (&status, plan.crash) {
                link.event(Event::Failed(format!("{error:#}")))?;
            }
            status
        };
        let threads: Vec<_> =
            (0..plan.count).map(|index| scope.spawn(move || supervise(index))).collect();
        threads.into_iter().map(|it| it.join().expect("supervisors do not panic")).collect()
    });
    let statuses = statuses.into_iter().collect::<Result<Vec<u8>>>()?;
    Ok(statuses.into_iter().find(|&status| status != 0).unwrap_or(0))
}

/// What a guest's agent has said so far.
#[derive(Default)]
struct Progress {
    booted: bool,
    crash_due: bool,
    may_crash_itself: bool,
    finished: Option<u8>,
    failure: Option<String>,
}

struct Guest<'a> {
    link: &'a Uplink,
    plan: &'a Guests,
    /// How many guests are not yet ready for the power to be cut.
    busy: &'a AtomicUsize,
    index: usize,
    name: &'a str,
    /// The plan's, or that of the guest's orders.
    crash: Option<Crash>,
    started: Instant,
    progress: Progress,
}

impl Guest<'_> {
    fn run(mut self) -> Result<u8> {
        let channel_path = format!("/run/{}.link", self.name);
        mkfifoat(CWD, &channel_path, Mode::RUSR | Mode::WUSR)?;
        // Open for writing too, so that it never reports a hang-up.
        let mut options = File::options();
        let channel = options.read(true).write(true).custom_flags(libc::O_NONBLOCK);
        let channel = channel.open(&channel_path)?;

        let config_path = format!("/run/{}.cfg", self.name);
        fs::write(&config_path, self.config(&channel_path))?;
        let warnings = holdfast::warnings_of(holdfast::start(&["create", &config_path])?)?;
        if !warnings.is_empty() {
            self.link.send(&Message::Stderr(warnings))?;
        }

        let waiter = holdfast::start(&["wait", self.name, "--json"])?;
        self.relay_until_exit(&channel, &waiter)?;
        let report: Value = serde_json::from_slice(&output_of(waiter)?).context("bad report")?;
        self.link.event(Event::Report(report.clone()))?;
        self.judge(&report)
    }

    fn orders_path(&self) -> String {
        format!("/run/{}.orders", self.name)
    }

    fn config(&self, channel_path: &str) -> String {
        let Guests { vcpus, memory_mb, cmdline, wild_write, settings, standby, .. } = self.plan;
        let Guests { count, disk_options, has_log, .. } = self.plan;
        let log = if *has_log { format!("log = \"/dev/lab/{count}\"") } else { String::new() };
        let Self { name, index, crash, .. } = self;
        let watchdog = u8::from(*standby || *crash == Some(Crash::Hang));
        let mut channels = vec![format!("name=link,connection=file,path={channel_path}")];
        if *standby {
            channels.push(format!("name=orders,connection=socket,path={}", self.orders_path()));
            channels
                .push(format!("name=notes,connection=file,path=/var/log/holdfast/{name}.notes"));
        }
        format!(
            r#"name = "{name}"
type = "pvh"
memory = {memory_mb}
vcpus = {vcpus}
kernel = "/boot/vmlinux"
ramdisk = "/boot/guest.cpio"
cmdline = "{cmdline} GUEST={index}"
disk = ["/dev/lab/{index},raw,xvda,rw{disk_options}"]
{log}
channel = {channels:?}
on_reboot = "destroy"
wild_write = "{wild_write}"
watchdog = {watchdog}
{settings}
"#
        )
    }

    /// Handles the guest's messages until `waiter` has exited and the last of them is read.
    fn relay_until_exit(&mut self, mut channel: &File, waiter: &Child) -> Result<()> {
        let exited = pidfd_open(Pid::from_child(waiter), PidfdFlags::empty())?;
        let mut decoder = Decoder::default();
        let mut bytes = vec![0; 1 << 16];
        loop {
            let mut watched =
                [PollFd::new(&exited, PollFlags::IN), PollFd::new(channel, PollFlags::IN)];
            retry_on_intr(|| poll(&mut watched, None))?;
            let has_exited = !watched[0].revents().is_empty();
            match channel.read(&mut bytes) {
                Ok(len) => {
                    decoder.feed(&bytes[..len])?.into_iter().try_for_each(|it| self.handle(it))?
                }
                Err(error) if error.kind() != ErrorKind::WouldBlock => return Err(error.into()),
                Err(_) if has_exited => return Ok(()),
                Err(_) => {}
            }
        }
    }

    fn handle(&mut self, message: Message) -> Result<()> {
        match message {
            Message::Event(Event::Booted) => self.progress.booted = true,
            Message::Event(Event::Waiting) => self.pass_orders_on()?,
            Message::Event(Event::Finished(status)) => self.progress.finished = Some(status),
            Message::Event(Event::Failed(reason)) => {
                self.progress.failure = Some(reason);
                self.destroy()?;
            }
            Message::Event(Event::CrashDue) => {
                self.progress.crash_due = true;
                match self.crash {
                    Some(Crash::Destroy) => self.destroy()?,
                    Some(Crash::Power) if self.busy.fetch_sub(1, Ordering::Relaxed) == 1 => {
                        for index in 0..self.plan.count {
                            self.link.event(Event::Report(live_report(index, self.started)?))?;
                        }
                        self.link.event(Event::CrashDue)?;
                    }
                    _ => {}
                }
            }
            other => self.link.send(&other)?,
        }
        Ok(())
    }

    /// The lab saves the machine while it waits in here, and resumes it with another disk.
    fn pass_orders_on(&mut self) -> Result<()> {
        let mut inbox = UnixStream::connect(self.orders_path())?;
        let disk = File::open(format!("/dev/lab/{}", self.index))?;
        let orders = exits::on_every_cpu_during(|| {
            loop {
                self.link.event(Event::Waiting)?;
                if let Some(orders) = self.link.orders(Some(WAITING_INTERVAL))? {
                    return Ok(orders);
                }
            }
        })?;
        fadvise(disk, 0, None, Advice::DontNeed)?;
        self.crash = orders.work.crash;
        self.progress.may_crash_itself = orders.may_crash_itself;
        Ok(inbox.write_all((serde_json::to_string(&orders)? + "\n").as_bytes())?)
    }

    /// Destroys the guest in the background, since its device model may be waiting for us to read
    /// the channel. `holdfast wait` tells how it went.
    fn destroy(&self) -> Result<()> {
        let mut child = Command::new("holdfast").args(["destroy", self.name]).spawn()?;
        thread::spawn(move || child.wait());
        Ok(())
    }

    /// Returns the guest's status, if it ended as planned.
    fn judge(self, report: &Value) -> Result<u8> {
        let Progress { booted, crash_due, may_crash_itself, finished, failure } = self.progress;
        if let Some(reason) = failure {
            bail!(reason);
        }
        let reason = report["stop_reason"].as_str().context("the report has no stop_reason")?;
        ensure!(booted, "stopped while it booted ({reason})");
        let planned = match self.crash {
            _ if may_crash_itself && report["crashed"] == true => Some(0),
            None => finished.filter(|_| reason == "power_off" && report["crashed"] == false),
            Some(crash) => (crash_due && stop_reason(crash) == Some(reason)).then_some(0),
        };
        planned.ok_or_else(|| anyhow!("crashed when it should not have ({reason})"))
    }
}

/// The report of a guest that is about to lose power, for which `holdfast wait` will never return.
fn live_report(index: usize, started: Instant) -> Result<Value> {
    // Fields of Linux's Documentation/block/stat.rst.
    const WRITES: usize = 4;
    const SECTORS_WRITTEN: usize = 6;
    const FLUSHES: usize = 15;

    let name = guest_name(index);
    let device = fs::read_link(format!("/dev/lab/{index}"))?;
    let device = device.file_name().context("no device")?.display();
    let stat = fs::read_to_string(format!("/sys/block/{device}/stat"))?;
    let stat = stat.split_whitespace().map(str::parse).collect::<Result<Vec<u64>, _>>()?;
    let mut report = json!({
        "name": name,
        "stop_reason": "power_cut",
        "disk_write_bytes": stat[SECTORS_WRITTEN] * 512,
        // Linux counts each flush as a write too.
        "disk_writes": stat[WRITES].saturating_sub(stat[FLUSHES]),
        "disk_flushes": stat[FLUSHES],
        "run_seconds": started.elapsed().as_secs_f64(),
    });
    let metrics: Value = holdfast::query(&["metrics", "--json"])?;
    let mut guests = metrics["guests"].as_array().into_iter().flatten();
    let usage = guests.find(|it| it["name"] == name.as_str()).context("the guest is gone")?;
    report["log_write_bytes"] = usage["log_write_bytes"].clone();
    let journals: Vec<Value> = holdfast::query(&["journal", &name, "--json"])?;
    for key in ["commits", "pages_protected", "pages_copied", "cow_faults", "wild_writes"] {
        report[key] = journals.iter().filter_map(|it| it[key].as_u64()).sum::<u64>().into();
    }
    Ok(report)
}

/// What `holdfast wait` reports after this crash.
fn stop_reason(crash: Crash) -> Option<&'static str> {
    match crash {
        Crash::Panic => Some("panic"),
        Crash::TripleFault => Some("triple_fault"),
        Crash::Hang => Some("watchdog"),
        Crash::Destroy => Some("destroyed"),
        Crash::Power => None,
    }
}
