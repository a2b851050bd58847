//! The few fields of ext4's superblock that say whose it is and whether it is clean
//! (`fs/ext4/ext4.h`).

use crc::{CRC_32_ISCSI, Crc};

/// Where the superblock lies in its file system.
pub const OFFSET: u64 = 1024;
/// Its size.
pub const SIZE: usize = 1024;

const S_LOG_BLOCK_SIZE: usize = 0x18;
const S_MAGIC: usize = 0x38;
const S_STATE: usize = 0x3a;
const S_FEATURE_INCOMPAT: usize = 0x60;
const S_FEATURE_RO_COMPAT: usize = 0x64;
const S_UUID: usize = 0x68;
const S_HASH_SEED: usize = 0xec;
const S_CHECKSUM: usize = 0x3fc;

const MAGIC: [u8; 2] = 0xef53_u16.to_le_bytes();
/// A block has 1024 bytes, shifted left by this.
const LOG_4096: [u8; 4] = 2_u32.to_le_bytes();
const VALID_FS: u8 = 0x1;
const INCOMPAT_RECOVER: u8 = 0x4;
const RO_COMPAT_METADATA_CSUM: u16 = 0x400;

/// The superblock in a file system's block 0.
pub(crate) fn within(block: &[u8; crate::BLOCK]) -> &[u8] {
    &block[OFFSET as usize..][..SIZE]
}

pub(crate) fn uuid(superblock: &[u8]) -> &[u8] {
    &superblock[S_UUID..][..16]
}

/// Chosen by `mkfs`, and kept when the UUID changes.
pub(crate) fn hash_seed(superblock: &[u8]) -> &[u8] {
    &superblock[S_HASH_SEED..][..16]
}

pub(crate) fn is_ext4(superblock: &[u8]) -> bool {
    superblock[S_MAGIC..][..2] == MAGIC
}

/// Whether the superblock's block ends in padding where the mark goes. With smaller blocks, those
/// bytes belong to a later block, such as one of group descriptors.
pub(crate) fn has_room_for_mark(superblock: &[u8]) -> bool {
    is_ext4(superblock) && superblock[S_LOG_BLOCK_SIZE..][..4] == LOG_4096
}

pub(crate) fn is_clean(superblock: &[u8]) -> bool {
    superblock[S_STATE] & VALID_FS != 0
}

pub(crate) fn needs_recovery(superblock: &[u8]) -> bool {
    superblock[S_FEATURE_INCOMPAT] & INCOMPAT_RECOVER != 0
}

/// Its first sector, which a torn write leaves old or new. It has the UUID, the count of mounts and
/// the times of the last mount, write and check.
pub(crate) fn stamp(superblock: &[u8]) -> &[u8] {
    &superblock[..512]
}

/// ext4's CRC-32C lacks the standard one's final inversion.
fn checksum(superblock: &[u8; SIZE]) -> [u8; 4] {
    const CRC32C: Crc<u32> = Crc::<u32>::new(&CRC_32_ISCSI);
    (!CRC32C.checksum(&superblock[..S_CHECKSUM])).to_le_bytes()
}

/// The superblock as an unmount would leave it: valid, and in no need of journal recovery. A
/// record of errors stays. Returns `None` if it is not ext4's, or its checksum is wrong, since a
/// new checksum would hide that damage.
pub fn marked_clean(mut superblock: [u8; SIZE]) -> Option<[u8; SIZE]> {
    let features = [superblock[S_FEATURE_RO_COMPAT], superblock[S_FEATURE_RO_COMPAT + 1]];
    let has_checksum = u16::from_le_bytes(features) & RO_COMPAT_METADATA_CSUM != 0;
    if !is_ext4(&superblock) || has_checksum && superblock[S_CHECKSUM..] != checksum(&superblock) {
        return None;
    }
    // The fields are little-endian, so these bits are in their first bytes.
    superblock[S_STATE] |= VALID_FS;
    superblock[S_FEATURE_INCOMPAT] &= !INCOMPAT_RECOVER;
    if has_checksum {
        let checksum = checksum(&superblock);
        superblock[S_CHECKSUM..].copy_from_slice(&checksum);
    }
    Some(superblock)
}
