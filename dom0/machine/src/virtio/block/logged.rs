//! The requests to a disk whose commits are logged.
//!
//! A guest answers a failed write or flush by aborting its journal. So one that can be made again
//! without loss does not fail: the guest waits until it works.

use std::io;

use holdfast_log::{LoggedDisk, is_permanent};

use super::image::Image;
use super::request::Operation;
use crate::guest::Guest;
use crate::patience;

pub fn operate(
    disk: &LoggedDisk,
    guest: &Guest,
    image: &Image,
    operation: Operation,
    data: &mut [u8],
) -> io::Result<()> {
    let persist =
        |action: &mut dyn FnMut() -> io::Result<()>| patience::persist(guest, is_permanent, action);
    match operation {
        // A block that cannot be read is the guest's to deal with.
        Operation::Read { offset } => {
            persist(&mut || disk.end_closed()).and_then(|()| disk.read(offset, data))
        }
        Operation::Write { offset } => persist(&mut || {
            disk.write(offset..offset + data.len() as u64, Some(data), |part| {
                let bytes = &data[(part.start - offset) as usize..(part.end - offset) as usize];
                image.write(part.start, bytes)
            })
        }),
        Operation::Zero { offset, len, may_free } => persist(&mut || {
            disk.write(offset..offset + len, None, |part| {
                let (offset, len) = (part.start, part.end - part.start);
                image.operate(Operation::Zero { offset, len, may_free }, &mut [])
            })
        }),
        // The commit that freed the blocks must be durable first.
        Operation::Discard { .. } => {
            persist(&mut || disk.sync()).and_then(|()| image.operate(operation, data))
        }
        Operation::Flush => persist(&mut || disk.flush()),
        Operation::Identify => Ok(()),
    }
}
