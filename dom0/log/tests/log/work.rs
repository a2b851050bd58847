//! What recovery costs, counted in the bytes that it reads from the log.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use holdfast_log::{BLOCK, Commit, Hint, Medium, SMALLEST_LOG, SharedLog};
use holdfast_power::{Image, Recorded, Recording};

use crate::rig::*;

struct Counted(Recorded, Arc<AtomicU64>);

impl Medium for Counted {
    fn size(&self) -> io::Result<u64> {
        self.0.size()
    }

    fn read(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        self.1.fetch_add(bytes.len() as u64, SeqCst);
        self.0.read(offset, bytes)
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.0.write(offset, bytes)
    }

    fn flush(&self) -> io::Result<()> {
        self.0.flush()
    }
}

/// Block 5 after so many commits, each of which changes 100 bytes of it.
fn content(commits: u64) -> [u8; BLOCK] {
    let mut content = [0; BLOCK];
    content[..100].fill(commits as u8);
    content[..8].copy_from_slice(&commits.to_le_bytes());
    content
}

/// Disk 1 waits for recovery, while disk 2 takes the ring round and so packs disk 1's records.
fn carried_forward(commits: u64) -> Vec<Image> {
    let before = Host::new(2);
    let dead = before.mount(1, settings());
    for number in 1..=commits {
        let pages = vec![(5, Arc::new(content(number)), Hint::None)];
        dead.make_commit(Commit { pages, releases: Vec::new() });
        dead.disk.sync().unwrap();
    }
    let host = before.restart();
    let busy = host.mount(2, settings());
    (1..=10).for_each(|fill| busy.fsync(1..900, fill, Hint::None));
    assert!(busy.disk.traffic().log_bytes > SMALLEST_LOG);
    host.recording.images()
}

fn assert_linear(commits: u64) {
    let (recording, read) = (Recording::new(carried_forward(commits)), Arc::default());
    let log = SharedLog::open(Box::new(Counted(recording.disk(LOG), Arc::clone(&read))));
    let host = Host { recording, log: log.unwrap() };
    let to_open = read.swap(0, SeqCst);
    assert_eq!(host.recover(1), [1]);
    assert!(block_of(&host.image(1), 5) == content(commits));
    let to_replay = read.load(SeqCst);
    println!("{commits} commits: {to_open} bytes read to open the log, and {to_replay} to replay");
    assert!(to_open < SMALLEST_LOG && to_replay < commits * 150);
}

#[test]
fn recovery_reads_each_carried_record_once() {
    [400, 4000].into_iter().for_each(assert_linear);
}

#[test]
#[ignore = "slow: it records 200 MB of writes"]
fn recovery_of_40000_commits_reads_each_once() {
    assert_linear(40_000);
}

#[test]
fn a_record_that_is_damaged_after_the_log_was_opened_is_not_replayed() {
    let host = Host::new(1);
    host.mount(1, settings()).fsync([5], 1, Hint::None);
    let host = host.restart();
    let last = *groups(&host.image(LOG)).last().unwrap();
    host.recording.disk(LOG).write(last * 4096 + 100, b"bad").unwrap();
    let error = host.recover_at(1, "1").unwrap_err();
    assert!(error.to_string().contains("damaged"), "{error}");
}
