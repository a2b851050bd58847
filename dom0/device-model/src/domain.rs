//! The real hypervisor, as the virtual hardware wants to see it.

use guest_abi::Error::{BadState, NotFound};
use guest_abi::journal::{CLEANUP_HAND_OVER, STATUS_HELD};
use guest_abi::readout::Readout;
use guest_abi::vcpu::{Run, Start};
use holdfast_driver::{Copies, Error, Hypervisor, JournalReads, Vcpu};
use holdfast_machine::{Buffer, Domain, DomainError, JournalRead, Segment, StopReason};

/// One domain in the hypervisor.
pub struct RealDomain {
    hypervisor: Hypervisor,
    id: u32,
    vcpus: Vec<Vcpu>,
}

impl RealDomain {
    pub fn new(hypervisor: Hypervisor, id: u32, vcpus: Vec<Vcpu>) -> Self {
        Self { hypervisor, id, vcpus }
    }
}

fn convert(error: Error) -> DomainError {
    match error {
        Error::Hypervisor(error) => error.into(),
        Error::Io(error) => error.into(),
    }
}

impl Domain for RealDomain {
    fn copy(&self, segments: &mut [Segment<'_>]) -> Result<(), DomainError> {
        let mut copies = Copies::with_capacity(segments.len());
        for segment in segments.iter_mut() {
            segment.error = None;
            match &mut segment.buffer {
                Buffer::FromGuest(bytes) => copies.read(segment.address, bytes),
                Buffer::ToGuest(bytes) => copies.write(segment.address, bytes),
            }
        }
        for (index, error) in copies.run(&self.hypervisor, self.id).map_err(convert)? {
            segments[index].error = Some(error);
        }
        Ok(())
    }

    fn read_journal(
        &self,
        readout: &mut Readout,
        reads: &mut [JournalRead<'_>],
    ) -> Result<(), DomainError> {
        let mut list = JournalReads::default();
        for read in reads.iter_mut() {
            read.is_missing = false;
            list.add(read.source, read.offset, read.bytes);
        }
        readout.domain = self.id;
        for index in list.run(&self.hypervisor, readout).map_err(convert)? {
            reads[index].is_missing = true;
        }
        Ok(())
    }

    fn start_vcpu(&self, start: Start) -> Result<(), DomainError> {
        self.hypervisor.start_vcpu(Start { domain: self.id, ..start }).map_err(convert)
    }

    fn run_vcpu(&self, run: &mut Run) -> Result<(), DomainError> {
        run.domain = self.id;
        let vcpu = self.vcpus.get(run.vcpu as usize).ok_or(guest_abi::Error::NotFound)?;
        vcpu.run(run).map_err(convert)
    }

    fn interrupt(&self, address: u64, data: u32) -> Result<(), DomainError> {
        self.hypervisor.interrupt(self.id, address, data).map_err(convert)
    }

    fn hold_journals(&self, disk: u32) -> Result<bool, DomainError> {
        let mut journals = self.hypervisor.journals(self.id).map_err(convert)?;
        journals.retain(|journal| journal.disk == disk);
        for open in journals.iter().filter(|journal| journal.status & STATUS_HELD == 0) {
            match self.hypervisor.clean_up(self.id, open.fs, CLEANUP_HAND_OVER) {
                // Another vCPU may have ended it meanwhile.
                Err(error) if error.is(NotFound) || error.is(BadState) => {}
                result => result.map_err(convert)?,
            }
        }
        Ok(!journals.is_empty())
    }

    fn set_paused(&self, paused: bool) -> Result<(), DomainError> {
        self.hypervisor.set_paused(self.id, paused).map_err(convert)
    }

    fn stop(&self, reason: StopReason) -> Result<(), DomainError> {
        self.hypervisor.stop(self.id, reason.code()).map_err(convert)
    }
}
