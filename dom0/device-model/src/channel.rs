//! The socket between a supervisor and its device model. Each packet is one message, in JSON.
//!
//! Descriptors pass only towards the device model.

use std::fs::File;
use std::io::{self, IoSlice, IoSliceMut, Read, Seek, Write};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::fs::{MemfdFlags, memfd_create};
use rustix::io::{Errno, retry_on_intr};
use rustix::net::{self, AddressFamily, RecvFlags, SendFlags, Shutdown, SocketFlags, SocketType};
use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage};
use rustix::net::{SendAncillaryBuffer, SendAncillaryMessage};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

/// In bytes.
pub const LONGEST_MESSAGE: usize = 16 << 10;
/// Linux's `SCM_MAX_FD`. The largest guest needs fewer than half.
const MOST_DESCRIPTORS: usize = 253;
const CONTROL_BYTES: usize = rustix::cmsg_space!(ScmRights(MOST_DESCRIPTORS));

/// Stands in a message for one of the [`Descriptors`] that come with it.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Slot(usize);

/// The descriptors that come with a message.
#[derive(Default)]
pub struct Descriptors(Vec<Option<OwnedFd>>);

impl Descriptors {
    pub fn add(&mut self, descriptor: impl Into<OwnedFd>) -> Slot {
        self.0.push(Some(descriptor.into()));
        Slot(self.0.len() - 1)
    }

    /// # Panics
    ///
    /// If the slot is of another message, or has been taken.
    pub fn get(&self, slot: Slot) -> BorrowedFd<'_> {
        self.0[slot.0].as_ref().expect("a slot is taken once").as_fd()
    }

    /// # Panics
    ///
    /// As [`Self::get`].
    pub fn take<T: From<OwnedFd>>(&mut self, slot: Slot) -> T {
        self.0[slot.0].take().expect("a slot is taken once").into()
    }
}

/// Either end.
pub struct Channel(OwnedFd);

impl From<OwnedFd> for Channel {
    fn from(socket: OwnedFd) -> Self {
        Self(socket)
    }
}

impl From<Channel> for OwnedFd {
    fn from(channel: Channel) -> Self {
        channel.0
    }
}

impl Channel {
    pub fn pair() -> io::Result<(Self, Self)> {
        let (family, kind) = (AddressFamily::UNIX, SocketType::SEQPACKET);
        let (one, other) = net::socketpair(family, kind, SocketFlags::CLOEXEC, None)?;
        Ok((Self(one), Self(other)))
    }

    /// For the supervisor, which must never wait: `WouldBlock` if the device model reads nothing.
    pub fn send_down(&self, message: &impl Serialize, descriptors: &Descriptors) -> io::Result<()> {
        let bytes = serde_json::to_vec(message)?;
        let descriptors: Vec<_> = descriptors.0.iter().flatten().map(AsFd::as_fd).collect();
        let mut space = [MaybeUninit::uninit(); CONTROL_BYTES];
        let mut control = SendAncillaryBuffer::new(&mut space);
        if !descriptors.is_empty() && !control.push(SendAncillaryMessage::ScmRights(&descriptors)) {
            return Err(Errno::MFILE.into());
        }
        let flags = SendFlags::DONTWAIT | SendFlags::NOSIGNAL;
        net::sendmsg(&self.0, &[IoSlice::new(&bytes)], &mut control, flags)?;
        Ok(())
    }

    /// The same for a message of any length, which goes in a file.
    pub fn send_down_long(
        &self,
        message: &impl Serialize,
        mut descriptors: Descriptors,
    ) -> io::Result<()> {
        let mut file = File::from(memfd_create("message", MemfdFlags::CLOEXEC)?);
        file.write_all(&serde_json::to_vec(message)?)?;
        file.rewind()?;
        let slot = descriptors.add(file);
        self.send_down(&slot, &descriptors)
    }

    /// Receives what [`Self::send_down`] sent.
    pub fn receive_down<T: DeserializeOwned>(&self) -> io::Result<(T, Descriptors)> {
        let (mut bytes, mut space) = ([0; LONGEST_MESSAGE], [MaybeUninit::uninit(); CONTROL_BYTES]);
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let received = retry_on_intr(|| {
            let pieces = &mut [IoSliceMut::new(&mut bytes)];
            net::recvmsg(&self.0, pieces, &mut control, RecvFlags::CMSG_CLOEXEC)
        })?;
        let mut descriptors = Descriptors::default();
        for message in control.drain() {
            if let RecvAncillaryMessage::ScmRights(rights) = message {
                descriptors.0.extend(rights.map(Some));
            }
        }
        Ok((serde_json::from_slice(&bytes[..received.bytes])?, descriptors))
    }

    /// Receives what [`Self::send_down_long`] sent.
    pub fn receive_down_long<T: DeserializeOwned>(&self) -> io::Result<(T, Descriptors)> {
        let (slot, mut descriptors) = self.receive_down()?;
        let mut bytes = Vec::new();
        descriptors.take::<File>(slot).read_to_end(&mut bytes)?;
        Ok((serde_json::from_slice(&bytes)?, descriptors))
    }

    /// For the device model.
    pub fn send_up(&self, message: &impl Serialize) -> io::Result<()> {
        let bytes = serde_json::to_vec(message)?;
        retry_on_intr(|| net::send(&self.0, &bytes, SendFlags::NOSIGNAL))?;
        Ok(())
    }

    /// Receives whatever the device model sent. `None` once that has hung up, or has sent an empty
    /// packet, which looks the same.
    pub fn receive_up<T: DeserializeOwned>(&self) -> io::Result<Option<T>> {
        let mut bytes = [0; LONGEST_MESSAGE];
        loop {
            match net::recv(&self.0, &mut bytes, RecvFlags::TRUNC) {
                // A reset says that it left a request unread. Its last messages still follow.
                Err(Errno::INTR | Errno::CONNRESET) => {}
                Err(error) => return Err(error.into()),
                Ok((_, 0)) => return Ok(None),
                Ok((_, len)) if len > LONGEST_MESSAGE => {
                    return Err(io::Error::other(format!("a message of {len} bytes")));
                }
                Ok((len, _)) => return Ok(Some(serde_json::from_slice(&bytes[..len])?)),
            }
        }
    }

    /// Makes every further call fail, at both ends.
    pub fn hang_up(&self) {
        // It fails only if the other end has done the same.
        let _ = net::shutdown(&self.0, Shutdown::Both);
    }
}
