//! One life of the tiny guest, and what its disk must hold afterwards.
//!
//! Each word of a block names its place and a tag, and no tag is used twice. So a block that is
//! stale, misplaced or torn cannot pass for the right one.

use std::cell::RefCell;
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::OpenOptionsExt;

use guest_abi::journal::ROUND_BLOCKS;

use super::Host;
use super::guest::Guest;
use super::operator::says;
use super::storage::{self, Block, SECTORS_PER_BLOCK};

pub const DISK_BLOCKS: u64 = 2560;
/// The file system whose replay is under test.
pub const MAIN: Range<u64> = 0..2500;
/// Another on the same disk.
pub const NEIGHBOUR: Range<u64> = MAIN.end..DISK_BLOCKS;
/// Any journal of more blocks takes three rounds.
pub const TWO_ROUNDS: u64 = 2 * ROUND_BLOCKS as u64;

const SUPERBLOCK_WORDS: Range<usize> = 128..256;
/// The word with the superblock's magic number, and above that its state.
const STATE_WORD: usize = 135;
const CLEAN: u64 = 0x1_ef53;

/// What a disk holds.
#[derive(PartialEq)]
struct Content {
    /// 0 for a block of zeros, and `None` for one that no guest wrote so.
    tags: Vec<Option<u64>>,
    is_clean: bool,
}

impl Content {
    fn of(path: &str, flags: i32) -> Self {
        thread_local! {
            static BLOCKS: RefCell<Vec<Block>> = vec![Block([0; 512]); DISK_BLOCKS as usize].into();
        }
        BLOCKS.with_borrow_mut(|blocks| {
            let file = File::options().read(true).custom_flags(flags).open(path).unwrap();
            storage::read(&file, blocks);
            let tags = (0..).zip(&*blocks).map(|(number, block)| tag_of(number, block)).collect();
            Self { tags, is_clean: blocks[0].0[STATE_WORD] == CLEAN }
        })
    }
}

fn tag_of(number: u64, Block(words): &Block) -> Option<u64> {
    let tag = words[0] >> 32;
    let is_right = |(index, &word): (usize, &u64)| match tag {
        0 => word == 0,
        _ if number == 0 && SUPERBLOCK_WORDS.contains(&index) => true,
        _ => word == tag << 32 | number << 16 | 0x8000 | (index as u64 * 8),
    };
    words.iter().enumerate().all(is_right).then_some(tag)
}

/// Four runs of blocks from the superblock on, which take three rounds.
pub fn layout(host: &mut Host) -> [Range<u64>; 4] {
    let mut next = 0;
    [(); 4].map(|()| {
        let run = next..next + TWO_ROUNDS / 4 + host.pick(1..80);
        next = run.end + host.pick(1..30);
        run
    })
}

/// Starts the tiny guest as one that obeys its serial port.
pub fn puppet(host: &Host, disk: &str, memory_mb: u64) -> Guest {
    named_puppet(host, "tiny", disk, &format!("memory = {memory_mb}"))
}

pub fn named_puppet(host: &Host, name: &'static str, disk: &str, settings: &str) -> Guest {
    let settings = format!(
        "kernel = '/files/tiny'\nramdisk = '/etc/group'\ncmdline = 'puppet'
        journal_memory = 16\n{settings}"
    );
    Guest::create(host, name, &[disk], &settings)
}

/// Gives a puppet an order, and returns whether that succeeded.
pub fn tries(puppet: &mut Guest, order: &str) -> bool {
    puppet.send(order);
    puppet.receive(&["+", "-"]) == "+"
}

pub struct Case {
    pub guest: Guest,
    path: String,
    /// Where the disk's content really is.
    medium: String,
    /// The tags of the disk with the last commit laid over it.
    expected: Vec<Option<u64>>,
    /// The blocks that were committed to [`MAIN`].
    committed: Vec<u64>,
    /// Linux keeps a block device's cache while anybody has it open, and with it lost writes.
    pub onlooker: Option<File>,
}

impl Case {
    pub fn start(host: &Host, path: &str, medium: &str) -> Self {
        Self::with_settings(host, path, medium, "")
    }

    /// `settings` are further lines of the guest's config.
    pub fn with_settings(host: &Host, path: &str, medium: &str, settings: &str) -> Self {
        let mut case = Self {
            onlooker: Some(File::open(path).unwrap()),
            expected: Content::of(medium, libc::O_DIRECT).tags,
            guest: named_puppet(host, "tiny", path, &format!("memory = 28\n{settings}")),
            path: path.into(),
            medium: medium.into(),
            committed: Vec::new(),
        };
        case.open(MAIN);
        case
    }

    pub fn on_volume(host: &Host) -> Self {
        Self::start(host, &host.volume.path, &host.volume.disk)
    }

    #[track_caller]
    pub fn order(&mut self, order: &str) {
        assert!(tries(&mut self.guest, order), "the guest failed to {order}");
    }

    pub fn open(&mut self, file_system: Range<u64>) {
        self.order(&format!("open {} {}", file_system.start, file_system.end));
    }

    /// Gives these blocks new content in the guest's memory, and returns its tag.
    pub fn change(&mut self, host: &mut Host, blocks: &Range<u64>) -> u64 {
        host.last_tag += 1;
        self.order(&format!("fill {} {} {}", blocks.start, blocks.end, host.last_tag));
        host.last_tag
    }

    pub fn commit(&mut self, host: &mut Host, runs: &[Range<u64>]) {
        runs.iter().for_each(|run| self.commit_run(host, run.clone()));
    }

    pub fn commit_run(&mut self, host: &mut Host, run: Range<u64>) {
        let tag = self.change(host, &run);
        self.order(&format!("commit {}", with_file_system(&run)));
        self.expected[run.start as usize..run.end as usize].fill(Some(tag));
        self.committed.extend(run.filter(|block| MAIN.contains(block)));
    }

    pub fn any_committed(&self, host: &mut Host) -> u64 {
        self.committed[host.pick(0..self.committed.len() as u64) as usize]
    }

    /// Writes up to eight blocks, as far as dom0's cache.
    pub fn write(&mut self, blocks: &Range<u64>) {
        self.start_write(blocks);
        self.order("wait");
    }

    pub fn start_write(&mut self, blocks: &Range<u64>) {
        let [start, end] = [blocks.start, blocks.end].map(|block| block * SECTORS_PER_BLOCK);
        self.order(&format!("write {start} {end}"));
    }

    /// Flushes the disk and, if that succeeds, releases these blocks. Returns whether it did.
    pub fn checkpoint(&mut self, blocks: &Range<u64>) -> bool {
        self.order("flush");
        let is_flushed = tries(&mut self.guest, "wait");
        if is_flushed {
            self.order(&format!("release {}", with_file_system(blocks)));
        }
        is_flushed
    }

    /// Asserts that the disk has all that the journal has dropped. Rounds go in order of block.
    #[track_caller]
    pub fn assert_nothing_lost(&self, host: &Host) {
        let found = Content::of(&self.medium, libc::O_DIRECT);
        let kept = if self.guest.exists(host) { self.guest.tuples(host) } else { 0 };
        for &block in &self.committed[..self.committed.len() - kept as usize] {
            self.assert_block(&found, block as usize);
        }
        let is_marked = found.is_clean && found.tags[0] == self.expected[0];
        assert!(kept == 0 || !is_marked, "the disk is marked clean, and lacks {kept} blocks");
    }

    /// Asserts that the guest is gone, and its disk right and marked clean.
    #[track_caller]
    pub fn assert_recovered(&self, host: &Host) {
        assert!(!self.guest.exists(host), "the guest is still there");
        let found = Content::of(&self.medium, libc::O_DIRECT);
        (0..found.tags.len()).for_each(|block| self.assert_block(&found, block));
        assert!(found.is_clean, "the disk is not marked clean");
    }

    /// Has an operator finish the replay.
    #[track_caller]
    pub fn recover(&self, host: &Host) {
        says("recover", "tiny: recovered");
        self.assert_recovered(host);
    }

    /// Asserts that the next guest, or `e2fsck`, would read what the disk really holds.
    #[track_caller]
    pub fn assert_cache_is_true(&self) {
        let is_true = Content::of(&self.path, 0) == Content::of(&self.medium, libc::O_DIRECT);
        assert!(is_true, "dom0's cache shows writes that the disk has lost");
    }

    #[track_caller]
    fn assert_block(&self, found: &Content, block: usize) {
        let (found, expected) = (found.tags[block], self.expected[block]);
        assert_eq!(found, expected, "block {block} on the disk lacks the tag of its last commit");
    }
}

fn with_file_system(blocks: &Range<u64>) -> String {
    let id = if MAIN.contains(&blocks.start) { MAIN.start } else { NEIGHBOUR.start };
    format!("{} {} {id}", blocks.start, blocks.end)
}
