//! The thread that takes a tap's frames to its guest.
//!
//! While the guest has no buffer free the thread reads no more, and the tap's own queue fills.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::io::PipeReader;
use std::mem::offset_of;

use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::Errno;
use virtio_bindings::virtio_net::*;

use super::card::{BURST_BYTES, Card, HEADER_BYTES, MAX_FRAME_BYTES, RECEIVE};
use crate::error::Ended;
use crate::register;
use crate::virtio::queue::{Queue, QueueError};

const FLAGS: usize = offset_of!(virtio_net_hdr_v1, flags);
const SEGMENTATION: usize = offset_of!(virtio_net_hdr_v1, gso_type);
const BUFFER_COUNT: usize = offset_of!(virtio_net_hdr_v1, num_buffers);

type Frames = VecDeque<Vec<u8>>;

impl Card {
    /// Receives until the guest ends, which closes the other side of `end`, or the tap fails.
    pub fn receive(&self, end: &PipeReader) -> Result<Infallible, Ended> {
        let mut buffer = vec![0; MAX_FRAME_BYTES];
        loop {
            let mut ready =
                [PollFd::new(&self.tap, PollFlags::IN), PollFd::new(end, PollFlags::IN)];
            let polled = rustix::io::retry_on_intr(|| poll(&mut ready, None));
            if self.link.guest.has_ended() {
                return Err(Ended);
            }
            let mut frames =
                polled.and_then(|_| self.read_burst(&mut buffer)).map_err(|error| {
                    self.link
                        .warn(format_args!("its tap has failed, so it receives no more: {error}"));
                    Ended
                })?;
            while !frames.is_empty() {
                match self.link.serve(RECEIVE, |queue| self.deliver(queue, &mut frames))? {
                    Some(true) => {}
                    Some(false) => self.doorbells[RECEIVE].wait()?,
                    None => {
                        self.counters.lock().unwrap().dropped_frames += frames.len() as u64;
                        break;
                    }
                }
            }
        }
    }

    fn read_burst(&self, buffer: &mut [u8]) -> Result<Frames, Errno> {
        let (mut frames, mut bytes) = (Frames::new(), 0);
        while bytes < BURST_BYTES {
            match rustix::io::read(&self.tap, &mut *buffer) {
                Ok(len @ HEADER_BYTES..) if len <= buffer.len() => {
                    frames.push_back(buffer[..len].to_vec());
                    bytes += len;
                }
                Ok(_) => return Err(Errno::BADMSG),
                Err(Errno::AGAIN | Errno::INTR) => break,
                Err(error) => return Err(error),
            }
        }
        Ok(frames)
    }

    /// Gives the first frames a chain each. Says whether there was any chain.
    fn deliver(&self, queue: &mut Queue, frames: &mut Frames) -> Result<bool, QueueError> {
        let chains = queue.chains()?;
        if chains.is_empty() {
            return Ok(false);
        }
        let (mut burst, mut counters) = (Vec::new(), self.counters.lock().unwrap());
        while let Some(room) = chains.front().map(|chain| chain.writable.len())
            && let Some(mut frame) = frames.pop_front()
        {
            if frame.len() <= room && self.adapt(&mut frame) {
                counters.received_frames += 1;
                counters.received_bytes += (frame.len() - HEADER_BYTES) as u64;
                burst.extend(chains.pop_front().map(|chain| (chain, frame)));
            } else {
                counters.dropped_frames += 1;
            }
        }
        drop(counters);
        if !burst.is_empty() {
            let mut replies = Vec::new();
            burst.iter().for_each(|(chain, frame)| chain.writable.write(0, frame, &mut replies));
            let used: Vec<_> = burst.iter().map(|(chain, frame)| chain.used(frame.len())).collect();
            queue.complete(replies, &used)?;
        }
        Ok(true)
    }

    /// Fills in the header, or says that the frame needs more than this driver has offered to do.
    /// Such a frame can have been queued for the driver before it.
    fn adapt(&self, frame: &mut [u8]) -> bool {
        register::write(frame, BUFFER_COUNT, &1u16.to_le_bytes());
        if !self.link.has_feature(VIRTIO_NET_F_GUEST_CSUM)
            && u32::from(std::mem::take(&mut frame[FLAGS])) & VIRTIO_NET_HDR_F_NEEDS_CSUM != 0
        {
            return false;
        }
        match frame[SEGMENTATION].into() {
            VIRTIO_NET_HDR_GSO_NONE => true,
            VIRTIO_NET_HDR_GSO_TCPV4 => self.link.has_feature(VIRTIO_NET_F_GUEST_TSO4),
            VIRTIO_NET_HDR_GSO_TCPV6 => self.link.has_feature(VIRTIO_NET_F_GUEST_TSO6),
            _ => false,
        }
    }
}
