//! Where a disk's partitions start, by its MBR and its GPT.
//!
//! A guest wrote these tables. They only suggest where to look for a superblock, so no checksum is
//! checked: a place too many costs one read, and a place too few could hide a mark.

use std::collections::BTreeSet;
use std::io;

use crate::Medium;

const SECTOR: u64 = 512;
/// Linux gives no disk more.
const MOST_PARTITIONS: u64 = 256;
const MBR_ENTRIES: std::ops::Range<usize> = 446..510;
const MBR_SIGNATURE: [u8; 2] = [0x55, 0xaa];
const EXTENDED_TYPES: [u8; 3] = [0x05, 0x0f, 0x85];
const GPT_SIGNATURE: &[u8] = b"EFI PART";
const GPT_ENTRY: usize = 128;

/// Zeros, where the disk is too small to have that sector.
fn read_sector(disk: &dyn Medium, number: u64) -> io::Result<[u8; SECTOR as usize]> {
    let mut sector = [0; SECTOR as usize];
    if number < disk.size()? / SECTOR {
        disk.read(number * SECTOR, &mut sector)?;
    }
    Ok(sector)
}

fn little_endian(bytes: &[u8]) -> u64 {
    bytes.iter().rfold(0, |sum, &byte| sum << 8 | u64::from(byte))
}

fn mbr_starts(disk: &dyn Medium) -> io::Result<Vec<u64>> {
    // Each table comes with the start of the extended partition that it lies in.
    let (mut starts, mut tables) = (Vec::new(), vec![(0, None)]);
    for _ in 0..MOST_PARTITIONS {
        let Some((table, extended)) = tables.pop() else { break };
        let sector = read_sector(disk, table)?;
        if !sector.ends_with(&MBR_SIGNATURE) {
            continue;
        }
        for entry in sector[MBR_ENTRIES].chunks(16) {
            let start = little_endian(&entry[8..12]);
            if EXTENDED_TYPES.contains(&entry[4]) {
                tables.push((extended.unwrap_or(0) + start, extended.or(Some(start))));
            } else {
                starts.push(table + start);
            }
        }
    }
    Ok(starts)
}

fn gpt_starts(disk: &dyn Medium) -> io::Result<Vec<u64>> {
    let (header, mut starts) = (read_sector(disk, 1)?, Vec::new());
    if header.starts_with(GPT_SIGNATURE) {
        let (first, count) = (little_endian(&header[72..80]), little_endian(&header[80..84]));
        for index in 0..(count.min(MOST_PARTITIONS) * GPT_ENTRY as u64).div_ceil(SECTOR) {
            let sector = read_sector(disk, first.saturating_add(index))?;
            starts.extend(sector.chunks(GPT_ENTRY).map(|entry| little_endian(&entry[32..40])));
        }
    }
    Ok(starts)
}

/// In bytes. The whole disk counts as a partition, and some may lie past its end.
pub fn starts(disk: &dyn Medium) -> io::Result<BTreeSet<u64>> {
    let sectors = [vec![0], mbr_starts(disk)?, gpt_starts(disk)?].concat();
    Ok(sectors.into_iter().filter_map(|it| it.checked_mul(SECTOR)).collect())
}
