//! A caller of `holdfast-log`.

use std::fmt::Debug;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use holdfast_log::recovery::{Error, Findings, Replay, discard, find, is_related};
use holdfast_log::superblock::marked_clean;
use holdfast_log::{
    BLOCK, Commit, Hint, Journal, Label, Log, LoggedDisk, Medium, OpenError, Page, Receipt, Remote,
    SMALLEST_LOG, Session, Settings, SharedLog, Stream, Survey, Traffic, is_blank, refuse, serve,
    superblock, wipe,
};
use serde::Serialize;
use serde::de::DeserializeOwned;

fn error() {
    variants!(Error {
        AnotherDisk(String), ChangedSince(String), Ambiguous(String), InUse(String), Io(io::Error),
    });
    implements!(Error: Send, Sync, std::error::Error, From<io::Error>);
}

fn replay() {
    let _: fn(&Replay) -> &Stream = |it| &it.stream;
    implements!(Replay: Send, Sync);
    let _: fn(&Replay) -> u64 = Replay::blocks;
    let _: fn(&Replay, &mut dyn Log, Arc<dyn Medium>, bool) -> io::Result<bool> = Replay::run;
}

fn findings() {
    literal!(Findings { replays: Vec<Replay>, others: Vec<Error> });
    implements!(Findings: Send, Sync);
}

fn journal() {
    literal!(Journal { fs: u32, offset: u64, blocks: u64, was_clean: bool, flushes: bool });
    implements!(Journal: Send, Sync, Copy, Debug);
}

fn logged_disk() {
    implements!(LoggedDisk: Send, Sync);
    fn new(
        settings: Settings,
        home: Arc<dyn Medium>,
        connect: impl Fn() -> Box<dyn Log> + Send + Sync + 'static,
        tell: impl Fn(&str) + Send + Sync + 'static,
    ) -> LoggedDisk {
        LoggedDisk::new(settings, home, connect, tell)
    }
    let _: fn(&LoggedDisk) -> &Settings = LoggedDisk::settings;
    let _: fn(&LoggedDisk) -> Traffic = LoggedDisk::traffic;
    let _: fn(&LoggedDisk, u32) -> bool = LoggedDisk::has;
    let _: fn(&LoggedDisk, Journal) -> io::Result<()> = LoggedDisk::open;
    let _: fn(&LoggedDisk, u32, Commit) -> io::Result<()> = LoggedDisk::commit;
    let _: fn(&LoggedDisk, u32) -> io::Result<()> = LoggedDisk::catch_up;
    let _: fn(&LoggedDisk, u32) = LoggedDisk::close;
    let _: fn(&LoggedDisk, u64, &mut [u8]) -> io::Result<()> = LoggedDisk::read;
    fn write(
        it: &LoggedDisk,
        request: Range<u64>,
        bytes: Option<&[u8]>,
        pass: impl FnMut(Range<u64>) -> io::Result<()>,
    ) -> io::Result<()> {
        LoggedDisk::write(it, request, bytes, pass)
    }
    let _: fn(&LoggedDisk) -> io::Result<()> = LoggedDisk::sync;
    let _: fn(&LoggedDisk) = LoggedDisk::count_flush;
    let _: fn(&LoggedDisk) = LoggedDisk::note_guest_ended;
    let _: fn(&LoggedDisk, u32) -> io::Result<bool> = LoggedDisk::settle;
    let _: fn(&LoggedDisk) -> Vec<u32> = LoggedDisk::finish;
}

fn settings() {
    literal!(Settings {
        path: PathBuf,
        is_logged: bool,
        interval: Duration,
        deltas: bool,
        write_once: bool,
        largest_commit: usize,
        most_tuples: usize
    });
    implements!(Settings: Send, Sync, Clone, Debug);
}

fn traffic() {
    literal!(Traffic { home_bytes: u64, home_writes: u64, home_flushes: u64, log_bytes: u64 });
    implements!(Traffic: Send, Sync, Copy, Debug, Default, Eq);
}

struct OwnMedium;

impl Medium for OwnMedium {
    fn size(&self) -> io::Result<u64> {
        unreachable!()
    }
    fn read(&self, _: u64, _: &mut [u8]) -> io::Result<()> {
        unreachable!()
    }
    fn write(&self, _: u64, _: &[u8]) -> io::Result<()> {
        unreachable!()
    }
    fn flush(&self) -> io::Result<()> {
        unreachable!()
    }
}

fn medium() {
    let _: &dyn Medium = &OwnMedium;
    implements!(File: Medium);
}

fn label() {
    literal!(Label {
        path: PathBuf, offset: u64, blocks: u64, was_clean: bool, superblock: Vec<u8>,
    });
    implements!(Label: Send, Sync, Clone, Debug, Serialize, DeserializeOwned);
    let _: fn(&Label) -> String = Label::place;
}

fn remote() {
    implements!(Remote: Send, Log);
    fn new(connect: impl Fn() -> io::Result<UnixStream> + Send + 'static) -> Remote {
        Remote::new(connect)
    }
}

fn open_error() {
    variants!(OpenError {
        NotALog, TooSmall(u64), LaterFormat(u64), Shrunk(u64), Damaged(u64), Io(io::Error),
    });
    implements!(OpenError: Send, Sync, std::error::Error, From<io::Error>);
}

fn session() {
    implements!(Session: Send, Sync, Log);
}

fn shared_log() {
    implements!(SharedLog: Send, Sync);
    let _: fn(Box<dyn Medium>) -> Result<Arc<SharedLog>, OpenError> = SharedLog::open;
    let _: fn(&Arc<SharedLog>) -> Session = SharedLog::session;
    let _: fn(&SharedLog) -> io::Result<()> = SharedLog::rest;
}

fn commit() {
    literal!(Commit { pages: Vec<(u64, Page, Hint)>, releases: Vec<u64> });
    implements!(Commit: Send, Sync, Default);
}

fn hint() {
    variants!(Hint { None, New, InPlace });
    implements!(Hint: Send, Sync, Copy, Debug, Eq);
}

struct OwnLog;

impl Log for OwnLog {
    fn append(&mut self, _: &[u8]) -> io::Result<Receipt> {
        unreachable!()
    }
    fn survey(&mut self) -> io::Result<Survey> {
        unreachable!()
    }
    fn read(&mut self, _: u64, _: u64) -> io::Result<Vec<u8>> {
        unreachable!()
    }
}

fn log() {
    let _: &dyn Log = &OwnLog;
}

fn receipt() {
    literal!(Receipt { is_taken: bool, is_crowded: bool, written: u64 });
    implements!(Receipt: Send, Sync, Copy, Debug, Default, Serialize, DeserializeOwned);
}

fn survey() {
    literal!(Survey { largest_commit: u32, streams: Vec<Stream> });
    implements!(Survey: Send, Sync, Debug, Serialize, DeserializeOwned);
}

fn stream() {
    literal!(Stream { id: u64, label: Label, commits: Range<u64>, is_attached: bool });
    implements!(Stream: Send, Sync, Clone, Debug, Serialize, DeserializeOwned);
}

fn free_items() {
    let _: fn(&mut dyn Log, &Stream) -> io::Result<()> = discard;
    let _: fn(&Label, &dyn Medium) -> io::Result<bool> = is_related;
    fn call_find(
        log: &mut dyn Log,
        path: &Path,
        disk: &dyn Medium,
        peek: impl Fn(&Path) -> Option<Box<dyn Medium>>,
    ) -> Result<Findings, Error> {
        find(log, path, disk, peek)
    }
    let _: fn([u8; 1024]) -> Option<[u8; 1024]> = marked_clean;
    let _: fn(UnixStream, &str) = refuse;
    let _: fn(Session, UnixStream) = serve;
    let _: fn(&dyn Medium) -> bool = is_blank;
    let _: fn(Box<dyn Medium>) -> Result<(), OpenError> = wipe;
    fn page_alias(it: Page) -> Arc<[u8; 4096]> {
        it
    }
}

#[test]
fn constants_keep_their_values() {
    assert_eq!(superblock::OFFSET, 1024u64);
    assert_eq!(superblock::SIZE, 1024usize);
    assert_eq!(SMALLEST_LOG, 0x200_0000_u64);
    assert_eq!(BLOCK, 4096usize);
}
