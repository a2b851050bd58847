//! What every device has of its guest: its RAM, its interrupts, and the way to end it.

use std::io::{self, PipeReader, PipeWriter};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, OnceLock};

use guest_abi::control::{MAX_COPY_BYTES, MAX_COPY_SEGMENTS};

use crate::doorbell::Doorbell;
use crate::error::Ended;
use crate::event::Events;
use crate::trace::Trace;
use crate::{Domain, DomainError, Event, Segment, StopReason};

/// The most bytes in one [`Segment`].
pub const MAX_SEGMENT: usize = MAX_COPY_BYTES as usize;

/// A running domain.
pub struct Guest {
    pub domain: Arc<dyn Domain>,
    pub events: Events,
    /// What the guest wrote to the debug-exit port.
    pub exit_code: OnceLock<u32>,
    pub trace: Trace,
    ended: AtomicBool,
    pipes: Mutex<Vec<PipeWriter>>,
    doorbells: Mutex<Vec<Arc<Doorbell>>>,
}

impl Guest {
    pub fn new(domain: Arc<dyn Domain>) -> Arc<Self> {
        let (events, exit_code, trace, ended, pipes, doorbells) = Default::default();
        Arc::new(Self { domain, events, exit_code, trace, ended, pipes, doorbells })
    }

    /// A new doorbell, which closes when the guest ends.
    pub fn doorbell(&self) -> Arc<Doorbell> {
        let doorbell = Arc::<Doorbell>::default();
        self.doorbells.lock().unwrap().push(doorbell.clone());
        doorbell
    }

    /// A pipe that closes when the guest ends, for a thread that waits in `poll`.
    pub fn end_pipe(&self) -> io::Result<PipeReader> {
        let (reader, writer) = io::pipe()?;
        self.pipes.lock().unwrap().push(writer);
        Ok(reader)
    }

    /// Carries out `segments` in order, in as few hypercalls as their limits allow. Each has 1
    /// to [`MAX_SEGMENT`] bytes. After an error, nothing that was read may be used.
    pub fn copy(&self, mut segments: &mut [Segment<'_>]) -> Result<(), Ended> {
        while !segments.is_empty() {
            let mut bytes = 0;
            let fitting = segments.iter().take(MAX_COPY_SEGMENTS as usize).take_while(|segment| {
                bytes += segment.size();
                bytes <= MAX_SEGMENT
            });
            let count = fitting.count().max(1);
            let (batch, rest) = segments.split_at_mut(count);
            self.check("copy the guest's memory", self.domain.copy(batch))?;
            segments = rest;
        }
        Ok(())
    }

    /// Carries out one segment, and says whether it was copied whole.
    pub fn copy_one(&self, segment: Segment<'_>) -> bool {
        let mut batch = [segment];
        self.copy(&mut batch).is_ok() && batch[0].error.is_none()
    }

    /// Sends an MSI. The guest chose its address and data, so a refusal is the guest's loss.
    pub fn interrupt(&self, address: u64, data: u32) {
        match self.domain.interrupt(address, data) {
            Err(DomainError::Hypervisor(_)) => {}
            result => _ = self.check("interrupt the guest", result),
        }
    }

    /// Ends the guest if a call failed: it would otherwise wait for ever for that call's effect.
    pub fn check(&self, action: &str, result: Result<(), DomainError>) -> Result<(), Ended> {
        match result {
            Ok(()) => return Ok(()),
            // It has stopped. Its vCPUs will say why.
            Err(DomainError::Hypervisor(guest_abi::Error::BadState)) => {}
            Err(_) if self.has_ended() => {}
            Err(error) => {
                self.warn(format!("cannot {action}, so it is destroyed: {error}"));
                self.end(StopReason::Destroyed);
            }
        }
        Err(Ended)
    }

    pub fn warn(&self, text: String) {
        self.events.post(Event::Warning(text));
    }

    pub fn has_ended(&self) -> bool {
        self.ended.load(Ordering::Acquire)
    }

    /// Stops the domain, releases the devices' threads, and tells the owner.
    pub fn stop(&self, reason: StopReason, rip: Option<u64>) -> Result<(), DomainError> {
        let first = !self.ended.swap(true, Ordering::AcqRel);
        let result = self.domain.stop(reason);
        self.doorbells.lock().unwrap().iter().for_each(|doorbell| doorbell.close());
        self.pipes.lock().unwrap().clear();
        if first {
            self.events.post(Event::Stopped { reason, rip });
        }
        result
    }

    /// Powers the guest off, with a code for its owner.
    pub fn exit(&self, code: u32) {
        if !self.has_ended() {
            _ = self.exit_code.set(code);
        }
        self.end(StopReason::PowerOff);
    }

    /// [`Guest::stop`] for a device. `Machine::finish` repeats it, and reports any failure.
    pub fn end(&self, reason: StopReason) {
        _ = self.stop(reason, None);
    }
}
