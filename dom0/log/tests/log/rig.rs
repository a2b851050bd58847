//! A host with a log and some disks, all on one recording.

use std::path::Path;
use std::sync::Arc;

use holdfast_log::recovery::{self, Error};
use holdfast_log::*;
pub use holdfast_power::settings;
use holdfast_power::{Image, Recorded, Recording};

use crate::hypervisor::Hypervisor;

pub const LOG: usize = 0;
pub const BLOCKS: u64 = 1024;
pub const FS: u32 = 5;
pub const JOURNAL: Journal =
    Journal { fs: FS, offset: 0, blocks: BLOCKS, was_clean: true, flushes: true };
pub const LOG_BLOCK_SIZE: usize = 1024 + 0x18;
const STATE: usize = 1024 + 0x3a;

pub fn page(fill: u8) -> Page {
    Arc::new([fill; BLOCK])
}

/// Block 0 of the file system that has this UUID, and has been mounted so often.
pub fn first_block(uuid: u8, mounts: u8, is_clean: bool) -> Page {
    let mut block = [0; BLOCK];
    block[LOG_BLOCK_SIZE] = 2;
    block[1024 + 0x38..][..2].copy_from_slice(&0xef53_u16.to_le_bytes());
    (block[1024 + 0x34], block[STATE], block[1024 + 0x68]) = (mounts, is_clean.into(), uuid);
    Arc::new(block)
}

pub fn new_disk(uuid: u8) -> Image {
    let mut image = Image::blank(BLOCKS * BLOCK as u64);
    image.write(0, &*first_block(uuid, 0, true));
    image
}

pub fn block_of(image: &Image, block: u64) -> [u8; BLOCK] {
    let mut content = [0; BLOCK];
    image.read(block * BLOCK as u64, &mut content);
    content
}

/// The pages of a log at which a group starts.
pub fn groups(log: &Image) -> Vec<u64> {
    (2..log.size / 4096).filter(|&it| block_of(log, it).starts_with(b"HFgroup")).collect()
}

pub fn is_clean(image: &Image) -> bool {
    block_of(image, 0)[STATE] == 1
}

pub struct Host {
    pub recording: Recording,
    pub log: Arc<SharedLog>,
}

impl Host {
    /// Disk N has the UUID N, and the path `N`.
    pub fn new(disks: u8) -> Self {
        Self::start(
            [Image::blank(SMALLEST_LOG)].into_iter().chain((1..=disks).map(new_disk)).collect(),
        )
    }

    /// The same, but its disks get no marks, since they are not ext4 until they are mounted.
    pub fn unmarking(disks: u8) -> Self {
        let mut images = Self::new(disks).recording.images();
        images[1..].iter_mut().for_each(|it| it.write(1024 + 0x38, &[0; 2]));
        Self::start(images)
    }

    pub fn try_start(images: Vec<Image>) -> Result<Self, OpenError> {
        let recording = Recording::new(images);
        Ok(Self { log: SharedLog::open(Box::new(recording.disk(LOG)))?, recording })
    }

    pub fn start(images: Vec<Image>) -> Self {
        Self::try_start(images).unwrap()
    }

    /// After a power cut that loses no write.
    pub fn restart(&self) -> Self {
        Self::start(self.recording.images())
    }

    pub fn image(&self, disk: usize) -> Image {
        self.recording.images().swap_remove(disk)
    }

    pub fn mount(&self, index: usize, settings: Settings) -> Guest {
        let log = self.log.clone();
        self.mount_through(index, settings, move || Box::new(log.session()))
    }

    /// The same for a caller that reports each change itself, and gives the disk no hypervisor.
    pub fn mount_reporting(&self, index: usize, settings: Settings) -> Guest {
        let log = self.log.clone();
        let disk = self.disk(index, settings, move || Box::new(log.session()));
        disk.open(JOURNAL).unwrap();
        self.mark_mounted(index, Guest { disk, home: self.recording.disk(index), hypervisor: None })
    }

    pub fn mount_through(
        &self,
        index: usize,
        settings: Settings,
        connect: impl Fn() -> Box<dyn Log> + Send + Sync + 'static,
    ) -> Guest {
        let guest = Guest::open(self.disk(index, settings, connect), self.recording.disk(index));
        self.mark_mounted(index, guest)
    }

    fn disk(
        &self,
        index: usize,
        settings: Settings,
        connect: impl Fn() -> Box<dyn Log> + Send + Sync + 'static,
    ) -> LoggedDisk {
        let settings = Settings { path: index.to_string().into(), ..settings };
        LoggedDisk::new(settings, Arc::new(self.recording.disk(index)), connect, |_| {})
            .naming_log("the log".into())
    }

    fn mark_mounted(&self, index: usize, guest: Guest) -> Guest {
        let uuid = block_of(&self.image(index), 0)[1024 + 0x68];
        guest.write(0, &first_block(uuid, 1, false)).unwrap();
        guest
    }

    /// Recovers a disk, which is now at `path`. Returns the blocks of each replay.
    pub fn recover_at(&self, index: usize, path: &str) -> Result<Vec<u64>, Error> {
        let (log, disk) = (&mut self.log.session(), self.recording.disk(index));
        let peek = |other: &Path| {
            let other = other.to_str()?.parse().ok().filter(|&it| it != index)?;
            Some(Box::new(self.recording.disk(other)) as Box<dyn Medium>)
        };
        let replays = recovery::find(log, path.as_ref(), &disk, peek)?.replays;
        let run = |it: &recovery::Replay| {
            Ok(it.run(log, Arc::new(disk.clone()), true).map(|_| it.blocks())?)
        };
        replays.iter().map(run).collect()
    }

    pub fn recover(&self, index: usize) -> Vec<u64> {
        self.recover_at(index, &index.to_string()).unwrap()
    }
}

pub struct Guest {
    pub disk: LoggedDisk,
    pub home: Recorded,
    /// The one that the disk follows.
    hypervisor: Option<Hypervisor>,
}

impl Guest {
    /// Has the disk follow a hypervisor, and opens [`JOURNAL`] there.
    pub fn open(disk: LoggedDisk, home: Recorded) -> Self {
        let hypervisor = Hypervisor::default();
        let guest =
            Self { disk: disk.following(hypervisor.clone()), home, hypervisor: Some(hypervisor) };
        guest.call(Change::Opened(JOURNAL));
        guest
    }

    /// Makes a call whose vCPU has yet to reach dom0.
    pub fn begin_call(&self, change: Change) {
        self.hypervisor.as_ref().unwrap().make(change);
    }

    pub fn call(&self, change: Change) {
        self.begin_call(change);
        self.disk.take_change().unwrap();
    }

    pub fn make_commit(&self, commit: Commit) {
        match self.hypervisor {
            Some(_) => self.call(Change::Committed { fs: FS, commit }),
            None => self.disk.commit(FS, commit).unwrap(),
        }
    }

    /// Commits blocks that are full of one byte.
    pub fn commit(&self, blocks: impl IntoIterator<Item = u64>, fill: u8, hint: Hint) {
        let pages = blocks.into_iter().map(|block| (block, page(fill), hint)).collect();
        self.make_commit(Commit { pages, releases: Vec::new() });
    }

    pub fn fsync(&self, blocks: impl IntoIterator<Item = u64>, fill: u8, hint: Hint) {
        self.commit(blocks, fill, hint);
        self.disk.sync().unwrap();
    }

    pub fn release(&self, blocks: impl IntoIterator<Item = u64>) {
        self.make_commit(Commit { pages: Vec::new(), releases: blocks.into_iter().collect() });
    }

    pub fn write(&self, block: u64, content: &Page) -> std::io::Result<()> {
        let start = block * BLOCK as u64;
        self.disk.write(start..start + BLOCK as u64, Some(&**content), |_| {
            self.home.write(start, &**content)
        })
    }

    pub fn read(&self, block: u64) -> [u8; BLOCK] {
        let mut content = [0; BLOCK];
        self.disk.read(block * BLOCK as u64, &mut content).unwrap();
        content
    }
}
