//! The rarer ioctls, and the calls that must be refused. One is tried before a crew starts.
//!
//! They are not steps of a history because they need a feature of their own, change the whole file
//! system, or cannot be interrupted safely in any `data=` mode. Each works beside a committed file,
//! which must read the same afterwards, and after the crash.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use memmap2::MmapMut;
use rustix::fs::{Dir, FallocateFlags, IFlags, XattrFlags, fallocate, fgetxattr, fsetxattr};

use crate::change::Data;
use crate::inode::EXTENTS;
use crate::ioctls::{self, call};
use crate::operation::Hint;
use crate::queues::{Queues, checked};
use crate::reading;

pub const FILE: &str = "errand";
const CONTENT: Data = Data { len: 70_000, seed: 7 };

const GETVERSION: libc::Ioctl = 0x8008_6603;
const SETVERSION: libc::Ioctl = 0x4008_6604;
const GROUP_EXTEND: libc::Ioctl = 0x4008_6607;
const GROUP_ADD: libc::Ioctl = 0x4028_6608;
const MIGRATE: libc::Ioctl = 0x6609;
const MOVE_EXT: libc::Ioctl = 0xc028_660f;
const SWAP_BOOT: libc::Ioctl = 0x6611;
const SET_ENCRYPTION_POLICY: libc::Ioctl = 0x800c_6613;
const GET_ENCRYPTION_PWSALT: libc::Ioctl = 0x4010_6614;
const GETSTATE: libc::Ioctl = 0x4004_6629;
const GET_ES_CACHE: libc::Ioctl = 0xc020_662a;
const GETFSUUID: libc::Ioctl = 0x8008_662c;
const SETFSUUID: libc::Ioctl = 0x4008_662c;
const ENABLE_VERITY: libc::Ioctl = 0x4080_6685;
const MEASURE_VERITY: libc::Ioctl = 0xc004_6686;
const READ_VERITY_METADATA: libc::Ioctl = 0xc028_6687;
const FSGETXATTR: libc::Ioctl = 0x801c_581f;
const FSSETXATTR: libc::Ioctl = 0x401c_5820;
const GETFSMAP: libc::Ioctl = 0xc0c0_583b;
const GETFSLABEL: libc::Ioctl = 0x8100_9431;
const SETFSLABEL: libc::Ioctl = 0x4100_9432;
const CASEFOLD: IFlags = IFlags::from_bits_retain(0x4000_0000);
/// How many blocks the file system grows by.
const GROWTH: u64 = 64;

pub struct Errand {
    pub name: &'static str,
    /// Options for `mkfs.ext4`. The disk must have room past the file system.
    pub format: &'static [&'static str],
    /// A request to debugfs, and what its answer must contain after the crash.
    pub trace: Option<(&'static str, &'static str)>,
    work: fn(&Site) -> Result<()>,
}

struct Site<'a> {
    directory: &'a Path,
    disk: &'a Path,
    path: PathBuf,
    /// Open for reading.
    file: File,
}

const PLAIN: Errand = Errand { name: "", format: &[], trace: None, work: |_| Ok(()) };

pub const ERRANDS: &[Errand] = &[
    Errand { name: "calls that are refused", work: refusals, ..PLAIN },
    Errand { name: "calls that only ask", work: queries, ..PLAIN },
    Errand {
        name: "EXT4_IOC_MIGRATE",
        trace: Some(("stat errand", "EXTENTS:")),
        work: migrate,
        ..PLAIN
    },
    Errand { name: "EXT4_IOC_SWAP_BOOT", work: swap_boot, ..PLAIN },
    Errand {
        name: "EXT4_IOC_SETVERSION",
        format: &["-O", "^metadata_csum"],
        trace: Some(("stat errand", "Generation: 4711")),
        work: |site| set_and_get(site, SETVERSION, GETVERSION, [4711], [0]),
    },
    Errand {
        name: "FS_IOC_SETFSLABEL",
        trace: Some(("stats -h", "labelled")),
        work: |site| {
            set_and_get(site, SETFSLABEL, GETFSLABEL, [u64::from_le_bytes(*b"labelled")], [0])
        },
        ..PLAIN
    },
    Errand {
        name: "EXT4_IOC_SETFSUUID",
        format: &["-O", "metadata_csum,metadata_csum_seed"],
        trace: Some(("stats -h", "01000000-0000-0000-0200-000000000000")),
        work: |site| set_and_get(site, SETFSUUID, GETFSUUID, [16, 1, 2], [16, 0, 0]),
    },
    Errand {
        name: "FS_IOC_FSSETXATTR",
        format: &["-O", "project"],
        trace: Some(("stat errand", "Project:  4711")),
        work: set_project,
    },
    Errand {
        name: "FS_IOC_ENABLE_VERITY",
        format: &["-O", "verity"],
        trace: Some(("stat errand", "Flags: 0x180000")),
        work: verity,
    },
    Errand {
        name: "EXT4_IOC_GROUP_EXTEND",
        work: |site| grow(site, GROUP_EXTEND, |blocks| vec![blocks + GROWTH]),
        ..PLAIN
    },
    Errand {
        name: "EXT4_IOC_GROUP_ADD",
        // In no mode does this ioctl zero the new inode table. Only a group with a checksum can say
        // that its table is unused, so without one e2fsck would take the disk's old data for inodes.
        format: &["-g", "2048", "-O", "^resize_inode,uninit_bg"],
        // The group, its bitmaps and inodes after room for a superblock's backup, and its size.
        work: |site| {
            grow(site, GROUP_ADD, |end| vec![end / 2048, end + 2, end + 3, end + 4, GROWTH])
        },
        ..PLAIN
    },
    Errand {
        name: "an attribute with an inode of its own",
        format: &["-O", "ea_inode"],
        trace: Some(("ea_list errand", "user.large (60000)")),
        work: large_attribute,
    },
    Errand {
        name: "chattr F",
        format: &["-O", "casefold"],
        trace: Some(("ls folded", "Name")),
        work: casefold,
    },
    Errand {
        name: "chattr t",
        trace: Some(("stat errand", "Flags: 0x88000")),
        work: |site| Ok(ioctls::set_in_place(&site.path).and_then(|()| site.write())?),
        ..PLAIN
    },
];

/// What [`FILE`] holds.
pub fn content() -> Vec<u8> {
    CONTENT.to_vec()
}

impl Errand {
    /// `directory` is the top of the file system on `disk`.
    pub fn run(&self, directory: &Path, disk: &Path) -> Result<()> {
        let path = directory.join(FILE);
        File::create_new(&path)?;
        let site = Site { directory, disk, file: File::open(&path)?, path };
        site.write()?;
        (self.work)(&site).context(self.name)?;
        site.file.sync_all()?;
        reading::hint(&site.path, Hint::Evict)?;
        ensure!(fs::read(&site.path)? == content(), "{}: the file reads back wrong", self.name);
        Ok(())
    }
}

impl Site<'_> {
    fn writable(&self) -> io::Result<File> {
        File::options().read(true).write(true).open(&self.path)
    }

    fn write(&self) -> io::Result<()> {
        self.writable()?.write_all_at(&content(), 0)?;
        self.file.sync_all()
    }

    /// The size of the file system, by the superblock in the disk's cache.
    fn blocks(&self) -> io::Result<u64> {
        let mut count = [0; 4];
        File::open(self.disk)?.read_exact_at(&mut count, 1024 + 4)?;
        Ok(u32::from_le_bytes(count).into())
    }
}

fn set_and_get<const N: usize>(
    site: &Site,
    set: libc::Ioctl,
    get: libc::Ioctl,
    mut value: [u64; N],
    mut found: [u64; N],
) -> Result<()> {
    call(&site.file, set, &mut value)?;
    call(&site.file, get, &mut found)?;
    ensure!(found == value, "{value:?} reads back as {found:?}");
    Ok(())
}

fn refusals(site: &Site) -> Result<()> {
    let (file, donor) = (site.writable()?, crate::writing::temporary(site.directory)?);
    donor.write_all_at(&content(), 0)?;
    // SAFETY: nobody changes the file while it is mapped.
    let mut map = unsafe { MmapMut::map_mut(&file)? };
    let for_dax = libc::MAP_SHARED_VALIDATE | libc::MAP_SYNC;
    // SAFETY: a new mapping touches no memory that is in use.
    let dax = checked(unsafe {
        libc::mmap(std::ptr::null_mut(), 1, libc::PROT_READ, for_dax, file.as_raw_fd(), 0)
    } as isize);
    let mut extents = [(donor.as_raw_fd() as u64) << 32, 0, 0, 1];
    let unshared = fallocate(&file, FallocateFlags::UNSHARE_RANGE, 0, 1);
    let outcomes = [
        ("MAP_SYNC", libc::EOPNOTSUPP, dax.map(drop)),
        ("defragmenting", libc::EOPNOTSUPP, call(&file, MOVE_EXT, &mut extents)),
        (
            "discarding the log",
            libc::EOPNOTSUPP,
            call(&file, ioctls::EXT4_IOC_CHECKPOINT, &mut [1]),
        ),
        ("zeroing the log", libc::EOPNOTSUPP, call(&file, ioctls::EXT4_IOC_CHECKPOINT, &mut [2])),
        ("encrypting", libc::EOPNOTSUPP, call(&file, SET_ENCRYPTION_POLICY, &mut [])),
        ("making a salt", libc::EOPNOTSUPP, call(&file, GET_ENCRYPTION_PWSALT, &mut [])),
        ("unsharing", libc::EOPNOTSUPP, unshared.map_err(io::Error::from)),
        // Linux lets nobody pin a page for long that it must know to be dirty.
        (
            "a fixed buffer in a mapping",
            libc::EFAULT,
            Queues::default().write_fixed(&donor, 0, &mut map).map(drop),
        ),
    ];
    for (attempt, refusal, outcome) in outcomes {
        let is_refused = outcome.as_ref().is_err_and(|it| it.raw_os_error() == Some(refusal));
        ensure!(is_refused, "{attempt} gave {outcome:?}");
    }
    Ok(())
}

fn queries(site: &Site) -> Result<()> {
    // With no room for records, these two count them. GETFSMAP has its upper key in words 16 to 20.
    let (mut map, mut cache) = ([0; 21], [0, u64::MAX, 0]);
    map[16..20].copy_from_slice(&[u32::MAX.into(), u64::MAX, u64::MAX, u64::MAX]);
    call(&site.file, GETFSMAP, &mut map)?;
    call(&site.file, GET_ES_CACHE, &mut cache)?;
    ensure!(map[1] >> 32 > 0 && cache[2] >> 32 > 0, "no extent is known: {map:?}, {cache:?}");
    call(&site.file, GETSTATE, &mut [])?;
    let space = rustix::fs::fstatfs(&site.file)?;
    ensure!(space.f_bfree + site.file.metadata()?.blocks() / 8 <= space.f_blocks, "{space:?}");
    let mut directory = Dir::new(File::open(site.directory)?)?;
    let entries = directory.by_ref().count();
    directory.rewind();
    ensure!(directory.count() == entries, "a directory reads otherwise after a seek");
    Ok(())
}

/// Only a short file can be given indirect blocks.
fn migrate(site: &Site) -> Result<()> {
    site.writable()?.set_len(0)?;
    ioctls::toggle(&site.file, EXTENTS)?;
    site.write()?;
    Ok(call(&site.file, MIGRATE, &mut [])?)
}

fn swap_boot(site: &Site) -> Result<()> {
    let file = site.writable()?;
    call(&file, SWAP_BOOT, &mut [])?;
    ensure!(file.metadata()?.len() == 0, "the boot loader's inode was not empty");
    ioctls::checkpoint(site.directory)?;
    Ok(call(&file, SWAP_BOOT, &mut [])?)
}

fn set_project(site: &Site) -> Result<()> {
    let mut attributes = [0; 4];
    call(&site.file, FSGETXATTR, &mut attributes)?;
    attributes[1] = 4711 << 32;
    set_and_get(site, FSSETXATTR, FSGETXATTR, attributes, [0; 4])
}

fn verity(site: &Site) -> Result<()> {
    // Version 1, SHA-256, and blocks of a page.
    call(&site.file, ENABLE_VERITY, &mut [1 | 1 << 32, 4096])?;
    let mut digest = [32 << 16, 0];
    call(&site.file, MEASURE_VERITY, &mut digest)?;
    let mut merkle_tree = [0u8; 32];
    call(&site.file, READ_VERITY_METADATA, &mut [1, 0, 32, merkle_tree.as_mut_ptr() as u64])?;
    ensure!(digest[1] != 0 && merkle_tree != [0; 32], "the file has no digest");
    Ok(())
}

fn grow(site: &Site, request: libc::Ioctl, argument: fn(u64) -> Vec<u64>) -> Result<()> {
    let blocks = site.blocks()?;
    call(&site.file, request, &mut argument(blocks))?;
    ensure!(site.blocks()? == blocks + GROWTH, "the file system has not grown");
    Ok(())
}

fn large_attribute(site: &Site) -> Result<()> {
    for len in [20_000, 60_000] {
        let (value, mut found) = (Data { len, seed: len as u64 }.to_vec(), vec![0; len]);
        fsetxattr(&site.file, "user.large", &value, XattrFlags::empty())?;
        site.file.sync_all()?;
        fgetxattr(&site.file, "user.large", &mut found[..])?;
        ensure!(found == value, "the attribute reads back wrong");
    }
    Ok(())
}

fn casefold(site: &Site) -> Result<()> {
    let folded = site.directory.join("folded");
    fs::create_dir(&folded)?;
    ioctls::toggle(&File::open(&folded)?, CASEFOLD)?;
    fs::hard_link(&site.path, folded.join("Name"))?;
    ensure!(fs::read(folded.join("nAME"))? == content(), "the other spelling reads wrong");
    Ok(())
}
