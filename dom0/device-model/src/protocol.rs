//! What a supervisor and its device model say to each other.
//!
//! The supervisor sends one [`Job`], and then any number of [`Order`]s. The device model sends
//! [`Message`]s. Both are always the same program, so this can change with any release.

use std::path::PathBuf;
use std::time::Duration;

use holdfast_log::Settings;
use serde::{Deserialize, Serialize};

use crate::channel::Slot;
use crate::signals::Ending;

/// What a device model is started for.
#[derive(Serialize, Deserialize)]
pub struct Job {
    pub limits: Limits,
    pub boot: Boot,
    /// Without one, it only says whether the kernel could be booted.
    pub guest: Option<Guest>,
}

/// The measures of its sandbox.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Limits {
    /// The process that it may not outlive.
    pub supervisor: u32,
    /// Its user and group id.
    pub user: u32,
    pub threads: u64,
    pub address_space_bytes: u64,
    /// How far it may write into a file, if that is limited.
    pub file_bytes: Option<u64>,
    /// Of those that it may write.
    pub largest_disk_bytes: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Boot {
    pub kernel: Slot,
    pub ramdisk: Option<Slot>,
    pub cmdline: String,
    pub memory_bytes: u64,
}

/// A domain that has its memory and knows its disks, and dom0's ends of its devices.
#[derive(Serialize, Deserialize)]
pub struct Guest {
    pub domain: u32,
    /// This and each vCPU are an open `/dev/holdfast` that is bound to the domain.
    pub hypervisor: Slot,
    pub vcpus: Vec<Slot>,
    pub disks: Vec<Disk>,
    pub serial: Console,
    pub channels: Vec<Console>,
    pub cards: Vec<Card>,
    pub watchdog: bool,
    pub paused: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Disk {
    pub file: Slot,
    pub read_only: bool,
    pub id: String,
    pub no_discard: bool,
    pub logged: Option<Logged>,
}

/// How a disk's commits go to the log.
#[derive(Serialize, Deserialize)]
pub struct Logged {
    /// The disk, opened a second time for the log's own writes and flushes.
    pub home: Slot,
    /// For the disk's mark.
    pub log_path: PathBuf,
    /// Whether the hypervisor reads its journals out. That of the last release, which runs from an
    /// upgrade until the next boot, does not. The guest's arguments are then read instead.
    pub is_readable: bool,
    #[serde(with = "LogSettings")]
    pub settings: Settings,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Settings")]
struct LogSettings {
    path: PathBuf,
    is_logged: bool,
    interval: Duration,
    deltas: bool,
    write_once: bool,
    largest_commit: usize,
    most_tuples: usize,
}

#[derive(Serialize, Deserialize)]
pub struct Console {
    pub output: Slot,
    pub input: Option<Slot>,
}

#[derive(Serialize, Deserialize)]
pub struct Card {
    pub tap: Slot,
    pub mac: [u8; 6],
}

/// From the supervisor.
#[derive(Debug, Serialize, Deserialize)]
pub enum Order {
    /// The [`Message::Answer`] has the same number.
    Ask { number: u64, question: Question },
    /// The domain has been stopped. End the guest's devices.
    Destroy,
    /// Follows [`Message::WantsLog`]: a connection, or why there is none.
    Log(Result<Slot, String>),
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Question {
    AreYouThere,
    PressPowerButton,
    SetPaused(bool),
    /// Answered by [`Reply::Traffic`].
    Traffic,
    /// End the trace of disk requests, and start another if there is a file.
    Trace(Option<Slot>),
    /// Take this handed-over journal home if the log has it. Answered by [`Reply::IsHome`].
    Settle {
        disk: usize,
        fs: u32,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reply {
    Done,
    Traffic(Traffic),
    IsHome(bool),
}

/// From the device model, which may be lying.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Message {
    /// The guest runs, or the kernel could be booted; or why not.
    Started(Result<(), String>),
    Answer {
        number: u64,
        outcome: Result<Reply, String>,
    },
    /// A line for the guest's event log.
    Warning(String),
    /// The hypervisor has recorded wild writes.
    WildWrite,
    /// The guest has handed a journal over for replay.
    JournalHeld,
    /// It needs one more connection to the log.
    WantsLog,
    Signalled(Ending),
    /// The guest has ended. `rip` is where a vCPU had a triple fault.
    Stopped {
        rip: Option<u64>,
    },
    /// Its last message, once no disk request is in flight.
    Finished(Summary),
}

/// What only a guest's device model knows of its disks and cards.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Traffic {
    pub disk_read_bytes: u64,
    pub disk_write_bytes: u64,
    /// A guest that an earlier release has started lacks this, and the log's bytes.
    #[serde(default)]
    pub disk_writes: u64,
    pub disk_flushes: u64,
    #[serde(default)]
    pub log_write_bytes: u64,
    pub network_received_bytes: u64,
    pub network_sent_bytes: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Summary {
    pub traffic: Traffic,
    /// What the guest wrote to the debug-exit port.
    pub exit_code: Option<u32>,
    /// The journals that the log has taken home.
    pub home: Vec<u32>,
}
